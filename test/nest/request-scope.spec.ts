import { Controller, Get, Inject, Injectable, Req, Scope } from '@nestjs/common';
import { ContextIdFactory, REQUEST } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { action, boot, closeLater, compile, logOf, moduleOf, Ping } from '../support/app';
import { collectGarbage, failureOf, gate, raise, turn } from '../support/async';

let serial = 0;
let sessions: WeakRef<object>[] = [];

@Injectable({ scope: Scope.REQUEST })
class Session {
  readonly id = ++serial;
  constructor(@Inject(REQUEST) readonly request) {
    sessions.push(new WeakRef(this));
  }
}

@HookAction(Ping)
class SessionAction {
  constructor(private readonly session: Session) {}
  async handle(hook) {
    await turn();
    hook.log.push(this.session);
  }
}

const SessionModule = moduleOf('SessionModule', { providers: [Session], exports: [Session] });
const PluginModule = moduleOf('PluginModule', {
  imports: [SessionModule],
  providers: [SessionAction],
});

describe.each([
  ['Express', ExpressAdapter],
  ['Fastify', FastifyAdapter],
])('over HTTP on %s', (_, Adapter) => {
  async function serve(metadata) {
    const imports = [HooksModule, ...(metadata.imports ?? [SessionModule, PluginModule])];
    const { app } = await compile({ ...metadata, imports });
    const server = closeLater(app.createNestApplication(new Adapter()));
    await server.listen(0, '127.0.0.1');
    const url = await server.getUrl();
    return async (user): Promise<any> => (await fetch(url, { headers: { user } })).json();
  }
  const users = Array.from({ length: 60 }, (_, index) => `user${index}`);

  it("overlapping requests each share their controller's instances", async () => {
    let arrived = 0;
    const all = gate();
    @Controller()
    class Routes {
      constructor(
        private readonly hooks: HooksService,
        private readonly session: Session,
      ) {}
      @Get()
      async get(@Req() request) {
        if (++arrived === users.length) all.open();
        await all;
        const [session]: any = await logOf(this.hooks, { request });
        return [
          session === this.session,
          session.request === request,
          session.request.headers.user,
        ];
      }
    }
    const get = await serve({ controllers: [Routes] });
    expect(await Promise.all(users.map(get))).toEqual(users.map((user) => [true, true, user]));
  });

  @Controller()
  class SingletonRoutes {
    constructor(private readonly hooks: HooksService) {}
    @Get()
    async get(@Req() request) {
      const runs = [logOf(this.hooks, { request }), logOf(this.hooks, { request })];
      const [first, second]: any = (await Promise.all(runs)).flat();
      return {
        same: first === second,
        id: first.id,
        user: first.request.headers?.user ?? first.request.tenant,
      };
    }
  }

  it('a singleton controller gets one context for each request', async () => {
    const get = await serve({ controllers: [SingletonRoutes] });
    const answers = await Promise.all(users.map(get));
    expect(answers).toMatchObject(users.map((user) => ({ same: true, user })));
    expect(new Set(answers.map(({ id }) => id)).size).toBe(users.length);
  });

  it('nothing is kept once the request is gone', async () => {
    const get = await serve({ controllers: [SingletonRoutes] });
    sessions = [];
    for (const user of users) await get(user);
    await collectGarbage();
    expect(sessions).toHaveLength(users.length);
    // A socket that is kept alive may still point at its last request.
    expect(sessions.filter((session) => session.deref()).length).toBeLessThanOrEqual(2);
  });

  describe('with durable providers', () => {
    @Injectable({ scope: Scope.REQUEST, durable: true })
    class Tenant {
      readonly id = ++serial;
      constructor(@Inject(REQUEST) readonly request) {}
    }
    @HookAction(Ping)
    class TenantAction {
      constructor(private readonly tenant: Tenant) {}
      handle(hook) {
        hook.log.push(this.tenant);
      }
    }

    beforeEach(() => {
      const trees = new Map();
      ContextIdFactory.apply({
        attach(contextId, request: any) {
          const tenant = request.headers.user;
          if (!trees.has(tenant)) trees.set(tenant, ContextIdFactory.create());
          const resolve = (info) => (info.isTreeDurable ? trees.get(tenant) : contextId);
          return { resolve, payload: { tenant } };
        },
      });
    });
    afterEach(() => ContextIdFactory.apply(undefined as any));

    it("a tenant's requests share one, from a singleton controller", async () => {
      const providers = [Tenant, TenantAction];
      const get = await serve({ imports: [], controllers: [SingletonRoutes], providers });
      const [a1, b, a2] = [await get('a'), await get('b'), await get('a')];
      expect([a1, b]).toMatchObject([{ user: 'a' }, { user: 'b' }]);
      expect(a2).toEqual(a1);
      expect(b.id).not.toBe(a1.id);
    });

    it('a durable controller shares it, while other actions stay with the request', async () => {
      @Controller()
      class Routes {
        constructor(
          private readonly hooks: HooksService,
          private readonly tenant: Tenant,
        ) {}
        @Get()
        async get(@Req() request) {
          const [tenant, session]: any = await logOf(this.hooks, { request });
          return {
            shared: tenant === this.tenant,
            own: session.request === request,
            id: session.id,
          };
        }
      }
      const get = await serve({ controllers: [Routes], providers: [Tenant, TenantAction] });
      const answers = [await get('a'), await get('a')];
      expect(answers).toMatchObject([
        { shared: true, own: true },
        { shared: true, own: true },
      ]);
      expect(answers[0].id).not.toBe(answers[1].id);
    });
  });
});

describe('a scoped action', () => {
  it('shares one fresh context with the others of a run that has no request', async () => {
    class Second extends SessionAction {}
    const { hooks } = await boot([Second], {}, [SessionModule, PluginModule]);
    const [first, second]: any = [await logOf(hooks), await logOf(hooks)];
    expect(first[0]).toBe(first[1]);
    expect(first[0].request).toBeUndefined();
    expect(second[0]).not.toBe(first[0]);
  });

  it('is resolved in its own module, when another has the same token', async () => {
    @HookAction(Ping)
    @Injectable({ scope: Scope.REQUEST })
    class Greeter {
      constructor(@Inject('word') private readonly word) {}
      handle(hook) {
        hook.log.push(this.word);
      }
    }
    const saying = (word) =>
      moduleOf(word, { providers: [Greeter, { provide: 'word', useValue: word }] });
    const { hooks } = await boot([], {}, [saying('one'), saying('two')]);
    expect(await logOf(hooks, { request: {} })).toEqual(['one', 'two']);
  });

  it('is not built when it is skipped, and fails the run if it cannot be built', async () => {
    const Broken = action('Broken');
    const useFactory = jest.fn(() => raise(new Error('no session')));
    const { hooks } = await boot([{ provide: Broken, useFactory, scope: Scope.REQUEST }]);
    await logOf(hooks, { skip: Broken });
    expect(useFactory).not.toHaveBeenCalled();
    await expect(logOf(hooks)).rejects.toThrow('no session');
  });

  it.each([
    ['times out', { timeout: 1 }, () => {}],
    ['is aborted', {}, (controller) => controller.abort()],
  ])('is never called if its run %s while it is being built', async (_, options, interrupt) => {
    const [built, handle, controller] = [gate(), jest.fn(), new AbortController()];
    const provide = action('Slow', options);
    const { hooks } = await boot([{ provide, useFactory: () => built, scope: Scope.REQUEST }]);
    const failure = failureOf(logOf(hooks, { signal: controller.signal }));
    interrupt(controller);
    if ('timeout' in options) await failure;
    built.open({ handle });
    await Promise.all([failure, turn()]);
    expect(handle).not.toHaveBeenCalled();
  });
});
