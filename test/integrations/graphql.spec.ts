import { ApolloDriver } from '@nestjs/apollo';
import { Inject, Injectable, Scope, UseGuards } from '@nestjs/common';
import { APP_INTERCEPTOR, REQUEST } from '@nestjs/core';
import {
  Args,
  Context,
  GraphQLModule,
  Mutation,
  Parent,
  Query,
  ResolveField,
  Resolver,
} from '@nestjs/graphql';
import { HookAction, HooksModule, HooksService, UnitOfWork } from 'nest-hooks';
import { action, closeLater, compile, logOf, logs, moduleOf, Ping } from '../support/app';
import { turn } from '../support/async';
import { hooks as hooksForGraphQl, KeepGraphQlContext } from './recipes/graphql';
import { hooks as hooksForHttp, tenants } from './recipes/tenant';
import { HOST } from './support/servers';

const typeDefs = `
  type Query { run(pass: String): Run, page: Page }
  type Mutation { fail: String }
  type Run { shared: Boolean, tenant: String }
  type Page { shared: Boolean, tenant: String }
`;

@Injectable({ scope: Scope.REQUEST })
class Session {
  constructor(@Inject(REQUEST) private readonly request: any) {}

  get tenant() {
    return (this.request.req ?? this.request).headers['x-tenant'];
  }
}

@HookAction(Ping)
class SessionAction {
  constructor(private readonly session: Session) {}
  async handle({ log }: Ping) {
    await turn();
    log.push(this.session);
  }
}

@Resolver()
class ScopedResolver {
  constructor(
    private readonly hooks: HooksService,
    private readonly session: Session,
  ) {}

  @Query('run')
  async run(@Args('pass') pass: string, @Context() context: any) {
    const request = { context, req: context.req }[pass];
    const [session]: any = await logOf(this.hooks, { request });
    return { shared: session === this.session, tenant: session.tenant };
  }
}

@Resolver()
class SingletonResolver {
  constructor(private readonly hooks: HooksService) {}

  @Query('page')
  async page(@Context() context: any) {
    const [session]: any = await logOf(this.hooks, { request: context });
    return { session, tenant: session.tenant, ofMiddleware: context.req.session ?? session };
  }
}

@Resolver('Page')
class ScopedFieldResolver {
  constructor(private readonly session: Session) {}

  @ResolveField('shared')
  shared(@Parent() page: any) {
    return page.session === this.session && page.ofMiddleware === this.session;
  }
}

@Injectable()
class SessionMiddleware {
  constructor(private readonly session: Session) {}
  use(request, _response, next) {
    request.session = this.session;
    next();
  }
}

async function serve(
  providers: any[],
  { imports = [HooksModule] as any[], middleware = [] as any[], path = '/graphql' } = {},
) {
  const Api = moduleOf('Api', { providers: [Session, SessionAction, ...providers] });
  Object.assign(Api.prototype, {
    configure: (consumer) => middleware.forEach((one) => consumer.apply(one).forRoutes(path)),
  });
  const graphql = GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, path });
  const { app } = await compile({ imports: [...imports, graphql, Api] });
  const server = closeLater(app.createNestApplication());
  await server.listen(0, HOST);
  const url = (await server.getUrl()) + path;
  return async (query: string, tenant = 'a') => {
    const headers = { 'content-type': 'application/json', 'x-tenant': tenant };
    const response = await fetch(url, { method: 'POST', headers, body: JSON.stringify({ query }) });
    const { data, errors }: any = await response.json();
    return errors?.[0].message ?? Object.values(data)[0];
  };
}

const TENANTS = Array.from({ length: 20 }, (_, index) => `tenant${index}`);
const ALL_SHARED = { answers: TENANTS.map((tenant) => ({ shared: true, tenant })), warnings: [] };

async function askAtOnce(ask, field: string) {
  const query = `{ ${field} { shared tenant } }`;
  const answers = await Promise.all(TENANTS.map((tenant) => ask(query, tenant)));
  return { answers, warnings: logs.warn };
}

describe('a run that is given the GraphQL context shares the instances', () => {
  it('of a request-scoped resolver', async () => {
    const ask = await serve([ScopedResolver]);
    expect(await askAtOnce(ask, 'run(pass: "context")')).toEqual(ALL_SHARED);
  });

  it('of a request-scoped field resolver that runs later', async () => {
    const ask = await serve([SingletonResolver, ScopedFieldResolver]);
    expect(await askAtOnce(ask, 'page')).toEqual(ALL_SHARED);
  });

  it('of request-scoped middleware, as the resolvers do', async () => {
    const middleware = [SessionMiddleware];
    const ask = await serve([SingletonResolver, ScopedFieldResolver], { middleware });
    expect(await askAtOnce(ask, 'page')).toEqual(ALL_SHARED);
  });

  it("by the recipe's `request` function", async () => {
    const keep = { provide: APP_INTERCEPTOR, useClass: KeepGraphQlContext };
    const imports = [tenants(), hooksForGraphQl()];
    const ask = await serve([ScopedResolver, keep], { imports });
    expect(await askAtOnce(ask, 'run')).toEqual(ALL_SHARED);
  });
});

describe('a run that gets the HTTP request of a GraphQL operation', () => {
  it.each([
    ['as its option', 'run(pass: "req")', () => ({})],
    ['on a path of its own', 'run(pass: "req")', () => ({ path: '/api' })],
    ['from the `request` function', 'run', () => ({ imports: [tenants(), hooksForHttp()] })],
  ])('%s is warned of once, with the cure', async (_, field, options) => {
    const ask = await serve([ScopedResolver], options());
    for (const tenant of ['a', 'b']) {
      expect(await ask(`{ ${field} { shared tenant } }`, tenant)).toEqual({
        shared: false,
        tenant,
      });
    }
    expect(logs.warn).toEqual([expect.stringMatching(/^`SessionAction` ran .*`@Context\(\)`/)]);
  });

  it('is not warned of where middleware has made it share the instances', async () => {
    const ask = await serve([ScopedResolver], { middleware: [SessionMiddleware] });
    expect(await askAtOnce(ask, 'run(pass: "req")')).toEqual(ALL_SHARED);
  });

  it('is not warned of where no resolver is request-scoped', async () => {
    @Resolver()
    class Singleton {
      constructor(private readonly hooks: HooksService) {}
      @Query('run')
      async run(@Context('req') request: object) {
        const [first]: any = await logOf(this.hooks, { request });
        const [second] = await logOf(this.hooks, { request });
        return { shared: first === second, tenant: first.tenant };
      }
    }
    const ask = await serve([Singleton]);
    expect(await askAtOnce(ask, 'run')).toEqual(ALL_SHARED);
  });
});

it('a guard on a resolver that has actions is not warned of, and still guards', async () => {
  const deny = { canActivate: () => false };
  @Resolver('Page')
  @UseGuards(deny)
  class Guarded {
    @Query('page') @HookAction(Ping) @UseGuards(deny) page() {}
    @ResolveField('shared') @HookAction(Ping) @UseGuards(deny) shared() {}
    @HookAction(Ping) audit() {}
  }
  const ask = await serve([Guarded]);
  expect(await ask('{ page { tenant } }')).toBe('Forbidden resource');
  expect(logs.warn).toEqual([]);
});

it('@UnitOfWork rolls back the runs of a mutation that fails', async () => {
  class Reserve {}
  const undo = jest.fn();
  @Resolver()
  class Mutations {
    constructor(private readonly hooks: HooksService) {}
    @UnitOfWork()
    @Mutation('fail')
    async fail() {
      await this.hooks.runHook(new Reserve());
      throw new Error('Refused.');
    }
  }
  const reserve = action('reserve', { on: [Reserve] }, (_, { onRollback }) => onRollback(undo));
  expect(await (await serve([Mutations, reserve]))('mutation { fail }')).toBe('Refused.');
  expect(undo).toHaveBeenCalledTimes(1);
});
