import {
  Controller,
  Get,
  Inject,
  Injectable,
  Query,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
} from '@nestjs/common';
import {
  APP_FILTER,
  APP_GUARD,
  APP_INTERCEPTOR,
  APP_PIPE,
  LazyModuleLoader,
  REQUEST,
} from '@nestjs/core';
import { HookAction, HookInterceptor, HooksModule, HooksService } from 'nest-hooks';
import { boot, closeLater, compile, logOf, logs, moduleOf, named, Ping } from '../support/app';
import { failureOf } from '../support/async';

/** A class that can serve as any kind of enhancer, and has an action. */
function enhancer(scope = Scope.DEFAULT): any {
  @Injectable({ scope })
  class Audit {
    private readonly word = 'audit';

    canActivate() {
      return true;
    }
    transform(value) {
      return value;
    }
    intercept(_context, next) {
      return next.handle();
    }
    catch() {}
    use(_request, _response, next) {
      next();
    }

    @HookAction(Ping)
    note(hook: Ping) {
      hook.log.push(this.word);
    }
  }
  return Audit;
}

function moduleUsing(decorator: ClassDecorator, metadata = {}) {
  @Controller()
  @decorator
  class Routes {
    @Get()
    get() {}
  }
  return moduleOf('Feature', { controllers: [Routes], ...metadata });
}

function moduleApplying(configure, metadata = {}) {
  const module = moduleOf('Feature', metadata);
  return Object.assign(module.prototype, { configure }).constructor;
}

async function serve(imports, prepare: (app, hooks: HooksService) => unknown = () => {}) {
  const { app: module, hooks } = await compile({ imports: [HooksModule, ...imports] });
  const app = closeLater(module.createNestApplication());
  await prepare(app, hooks);
  await app.init();
  return hooks;
}

const SCOPES = [
  ['singleton', Scope.DEFAULT],
  ['request-scoped', Scope.REQUEST],
  ['transient', Scope.TRANSIENT],
] as const;

describe.each(SCOPES)('an action on a %s enhancer', (_, scope) => {
  it.each(Object.entries({ UseGuards, UsePipes, UseFilters, UseInterceptors }))(
    'runs once, though two modules have it in @%s',
    async (_, Use) => {
      const Audit = enhancer(scope);
      const hooks = await serve([moduleUsing(Use(Audit)), moduleUsing(Use(Audit))]);
      expect(await logOf(hooks)).toEqual(['audit']);
      expect(await logOf(hooks, { skip: Audit })).toEqual([]);
      expect(logs.warn).toEqual([]);
    },
  );

  it.each([APP_GUARD, APP_PIPE, APP_FILTER, APP_INTERCEPTOR])('runs as an %s', async (provide) => {
    const { hooks } = await boot([{ provide, useClass: enhancer(scope) }]);
    expect(await logOf(hooks)).toEqual(['audit']);
  });

  it('runs once when the class is also a provider, global and middleware', async () => {
    const Audit = enhancer(scope);
    const hooks = await serve([
      moduleUsing(UseGuards(Audit), { providers: [{ provide: APP_GUARD, useClass: Audit }] }),
      moduleApplying((consumer) => consumer.apply(Audit).forRoutes('a')),
      moduleOf('Owner', { providers: [Audit] }),
    ]);
    expect(await logOf(hooks)).toEqual(['audit']);
    expect(hooks.describe(Ping)[0].actions).toMatchObject([{ module: 'Owner' }]);
    expect(logs.warn).toEqual([]);
  });

  it('joins with a lazy module, once', async () => {
    const Audit = enhancer(scope);
    const { app, hooks } = await boot();
    for (const module of [moduleUsing(UseGuards(Audit)), moduleUsing(UseGuards(Audit))]) {
      await app.get(LazyModuleLoader).load(() => module);
      expect(await logOf(hooks)).toEqual(['audit']);
    }
  });
});

describe('a guard', () => {
  it('gets the request of the run', async () => {
    @Injectable()
    class Guard {
      constructor(@Inject(REQUEST) private readonly request) {}

      @HookAction(Ping)
      note(hook: Ping) {
        hook.log.push(this.request.user);
      }
    }
    const { hooks } = await boot([], {}, [moduleUsing(UseGuards(Guard))]);
    expect(await logOf(hooks, { request: { user: 'ada' } })).toEqual(['ada']);
  });

  it('counts among what must be built before a hook runs', async () => {
    let failure: Promise<unknown> | undefined;
    @Injectable()
    class Guard {
      constructor(@Inject(HooksService) hooks: HooksService) {
        failure = failureOf(hooks.runHook(new Ping()));
      }
    }
    @UseGuards(Guard)
    class Resolver {}
    await boot([Resolver]);
    expect(await failure).toMatchObject({ code: 'HOOKS_NOT_READY' });
  });

  it('runs a deferred action once, though two modules use it', async () => {
    const sent = jest.fn();
    class Guard {
      @HookAction(Ping, { name: 'send', defer: true })
      send() {
        sent();
      }
    }
    const { hooks } = await boot(
      [],
      {},
      [1, 2].map(() => moduleUsing(UseGuards(Guard))),
    );
    await hooks.runHook(new Ping());
    await hooks.drain();
    expect(sent).toHaveBeenCalledTimes(1);
  });

  it('can be overridden by a stub without its actions', async () => {
    const Audit = enhancer();
    const { hooks } = await compile(
      { imports: [HooksModule, moduleUsing(UseGuards(Audit))] },
      (builder) => builder.overrideGuard(Audit).useValue({ canActivate: () => true }),
    );
    expect(await logOf(hooks)).toEqual([]);
    expect(logs.warn).toEqual([]);
  });
});

describe('@HookInterceptor on an enhancer', () => {
  function intercepting(scope: Scope) {
    @HookInterceptor()
    @Injectable({ scope })
    class Timing {
      interceptRun({ hook }, next) {
        hook.log.push('timing');
        return next();
      }
    }
    return [1, 2].map(() => moduleUsing(UseInterceptors(Timing)));
  }

  it('runs once', async () => {
    const { hooks } = await boot([], {}, intercepting(Scope.DEFAULT));
    expect(await logOf(hooks)).toEqual(['timing']);
  });

  it('is warned of once if it is scoped', async () => {
    const { hooks } = await boot([], {}, intercepting(Scope.REQUEST));
    expect(await logOf(hooks)).toEqual([]);
    expect(logs.warn).toEqual([expect.stringMatching(/`Timing`.*Make it a singleton/)]);
  });
});

describe('an action on middleware', () => {
  const applyTwice = (Audit) => [
    moduleApplying((consumer) => consumer.apply(Audit).exclude('b').forRoutes('a')),
    moduleApplying((consumer) => consumer.apply(Audit, (_a, _b, next) => next()).forRoutes('c')),
  ];

  it('runs once, with and without `exclude`', async () => {
    const Audit = enhancer();
    const hooks = await serve(applyTwice(Audit));
    expect(await logOf(hooks)).toEqual(['audit']);
    expect(await logOf(hooks, { skip: Audit })).toEqual([]);
    expect(logs.warn).toEqual([]);
  });

  it('joins at init, though a hook ran before', async () => {
    const hooks = await serve(applyTwice(enhancer()), async (_, hooks) => {
      expect(await logOf(hooks)).toEqual([]);
    });
    expect(await logOf(hooks)).toEqual(['audit']);
  });

  it.each(SCOPES.slice(1))('is warned of once if that is %s', async (_, scope) => {
    const hooks = await serve(applyTwice(enhancer(scope)));
    expect(await logOf(hooks)).toEqual([]);
    expect(logs.warn).toEqual([expect.stringMatching(/`Audit` do not run.*`providers`/)]);
  });
});

describe('an enhancer that is made with `new`', () => {
  const warning = expect.stringMatching(/`Audit` is made with `new`.*`providers`/);

  it.each(['useGlobalGuards', 'useGlobalPipes', 'useGlobalFilters', 'useGlobalInterceptors'])(
    'is warned of in %s',
    async (use) => {
      await serve([], (app) => app[use](new (enhancer())()));
      expect(logs.warn).toEqual([warning]);
    },
  );

  it.each(Object.entries({ UseGuards, UsePipes, UseFilters, UseInterceptors }))(
    'is warned of once in @%s',
    async (_, Use) => {
      const Audit = enhancer();
      await serve([moduleUsing(Use(new Audit())), moduleUsing(Use(new Audit()))]);
      expect(logs.warn).toEqual([warning]);
    },
  );

  it('is warned of on an inherited route, and on a parameter', async () => {
    const [Guard, Pipe] = [named('Guard', enhancer()), named('Pipe', enhancer())];
    class Base {
      @Get()
      @UseGuards(new Guard())
      get(@Query('id', new Pipe()) _id) {}
    }
    @Controller()
    class Routes extends Base {}
    await serve([moduleOf('Feature', { controllers: [Routes] })]);
    expect(logs.warn).toEqual([
      expect.stringMatching(/^`Guard`/),
      expect.stringMatching(/^`Pipe`/),
    ]);
  });

  it('runs once, with no warning, when its class is a provider too', async () => {
    const Audit = enhancer();
    const hooks = await serve([moduleUsing(UseGuards(new Audit()), { providers: [Audit] })]);
    expect(await logOf(hooks)).toEqual(['audit']);
    expect(logs.warn).toEqual([]);
  });
});
