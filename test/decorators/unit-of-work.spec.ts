import {
  applyDecorators,
  Body,
  Controller,
  forwardRef,
  HttpCode,
  Inject,
  Injectable,
  Post,
  Scope,
  SetMetadata,
  UseGuards,
} from '@nestjs/common';
import { ContextIdFactory, LazyModuleLoader, ModuleRef } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { HookAction, HooksModule, HooksService, UnitOfWork } from 'nest-hooks';
import { of } from 'rxjs';
import {
  action,
  boot,
  closeLater,
  compile,
  job,
  logOf,
  logs,
  moduleOf,
  Ping,
} from '../support/app';
import { failureOf, raise, turn } from '../support/async';

let events: string[];
beforeEach(() => void (events = []));

const ACTIONS = [
  action('reserve', {}, ({ log }, { onRollback }) => {
    onRollback(() => events.push(`undo ${log[0]}`));
  }),
  job('mail', {}, ({ log }) => void events.push(`mail ${log[0]}`)),
];

/** Fails after the run if the id says so. Only a unit around it can then undo the run. */
async function save(hooks: HooksService, id: string) {
  await hooks.runHook(Object.assign(new Ping(), { log: [id] }));
  await turn();
  if (id.startsWith('bad')) throw new Error('Refused.');
  return id;
}

@Injectable()
class Orders {
  constructor(readonly hooks: HooksService) {}

  @UnitOfWork()
  place(id: string) {
    return save(this.hooks, id);
  }

  @UnitOfWork({ independent: true })
  audit(id: string) {
    return save(this.hooks, id);
  }

  @UnitOfWork()
  run(work: () => unknown): any {
    return work();
  }

  plain() {
    return 'plain';
  }
}

/** What comes of one call that fails and one that succeeds. */
async function tryBoth(orders: Pick<Orders, 'place'>, hooks: HooksService) {
  events = [];
  const results = [(await failureOf(orders.place('bad'))).message, await orders.place('good')];
  await hooks.drain();
  return { results, events };
}
const AS_UNITS = { results: ['Refused.', 'good'], events: ['undo bad', 'mail good'] };

describe('a method under @UnitOfWork', () => {
  it('hands off its jobs if it succeeds, and is rolled back if it fails', async () => {
    const { app, hooks } = await boot([Orders, ...ACTIONS]);
    expect(await tryBoth(app.get(Orders), hooks)).toEqual(AS_UNITS);
    expect(logs.warn).toEqual([]);
  });

  it('is a savepoint inside another unit, unless it is independent', async () => {
    const { app, hooks } = await boot([Orders, ...ACTIONS]);
    const orders = app.get(Orders);
    const outer = orders.run(async () => {
      await orders.place('inner');
      await orders.audit('entry');
      await hooks.drain();
      throw new Error('Later.');
    });
    await expect(outer).rejects.toThrow('Later.');
    await hooks.drain();
    expect(events).toEqual(['mail entry', 'undo inner']);
  });

  it('always gives a promise', async () => {
    const orders = (await boot([Orders])).app.get(Orders);
    await expect(orders.run(() => 1)).resolves.toBe(1);
    await expect(orders.run(() => of(1, 2))).resolves.toBe(2);
    await expect(orders.run(() => raise(new Error('At once.')))).rejects.toThrow('At once.');
  });

  it("uses its own app's service", async () => {
    const first = await boot([Orders, ...ACTIONS]);
    const second = await boot([Orders, ...ACTIONS]);
    expect(await tryBoth(first.app.get(Orders), first.hooks)).toEqual(AS_UNITS);
    await first.app.close();
    expect(await tryBoth(second.app.get(Orders), second.hooks)).toEqual(AS_UNITS);
  });

  it("uses a test's replacement for the service", async () => {
    const unitOfWork = jest.fn((work) => work());
    const { app } = await compile({
      providers: [Orders, { provide: HooksService, useValue: { unitOfWork } }],
    });
    expect(await app.get(Orders).run(() => 1)).toBe(1);
    expect(unitOfWork).toHaveBeenCalledTimes(1);
  });
});

describe('@UnitOfWork works', () => {
  it.each([
    ['request-scoped', Scope.REQUEST],
    ['transient', Scope.TRANSIENT],
  ])('on each instance of a %s provider', async (_, scope) => {
    const { app, hooks } = await boot([{ provide: Orders, useClass: Orders, scope }, ...ACTIONS]);
    const resolve = () => app.resolve(Orders, ContextIdFactory.create());
    const instances = [...(await Promise.all([resolve(), resolve()])), await resolve()];
    expect(new Set(instances).size).toBe(3);
    for (const orders of instances) expect(await tryBoth(orders, hooks)).toEqual(AS_UNITS);
  });

  it('on a transient provider inside a singleton', async () => {
    const { app, hooks } = await boot([
      { provide: Orders, useClass: Orders, scope: Scope.TRANSIENT },
      { provide: 'shop', inject: [Orders], useFactory: (orders) => ({ orders }) },
      ...ACTIONS,
    ]);
    expect(await tryBoth(app.get('shop').orders, hooks)).toEqual(AS_UNITS);
  });

  it.each([[[]], [[HooksModule]]])('in a lazy module that imports %p', async (imports) => {
    const { app, hooks } = await boot(ACTIONS);
    const Lazy = moduleOf('Lazy', { imports, providers: [Orders] });
    const loaded = await app.get(LazyModuleLoader).load(() => Lazy);
    expect(await tryBoth(loaded.get(Orders), hooks)).toEqual(AS_UNITS);
  });

  it('on what `ModuleRef.create` builds', async () => {
    const { app, hooks } = await boot(ACTIONS);
    expect(await tryBoth(await app.get(ModuleRef).create(Orders), hooks)).toEqual(AS_UNITS);
  });

  it('on subclasses, beside their own injected properties', async () => {
    class Bare extends Orders {}
    class Extended extends Orders {
      @Inject('prefix') prefix: string;

      @UnitOfWork()
      override async place(id: string) {
        return (await super.place(id)) && this.prefix.slice(1) + id;
      }
    }
    const prefix = { provide: 'prefix', useValue: '#' };
    const { app, hooks } = await boot([Bare, Extended, prefix, ...ACTIONS]);
    expect(await tryBoth(app.get(Bare), hooks)).toEqual(AS_UNITS);
    expect(await tryBoth(app.get(Extended), hooks)).toEqual(AS_UNITS);
  });

  it('on providers that inject each other', async () => {
    @Injectable()
    class Left extends Orders {
      constructor(
        hooks: HooksService,
        @Inject(forwardRef(() => Right)) readonly right: unknown,
      ) {
        super(hooks);
      }
    }
    @Injectable()
    class Right extends Orders {
      constructor(
        hooks: HooksService,
        @Inject(forwardRef(() => Left)) readonly left: unknown,
      ) {
        super(hooks);
      }
    }
    const { app, hooks } = await boot([Left, Right, ...ACTIONS]);
    expect(await tryBoth(app.get(Left).right, hooks)).toEqual(AS_UNITS);
    expect(await tryBoth(app.get(Right).left, hooks)).toEqual(AS_UNITS);
  });

  it('on a provider that the options of the module are made from', async () => {
    const OrdersModule = moduleOf('OrdersModule', { providers: [Orders], exports: [Orders] });
    const root = HooksModule.forRootAsync({
      imports: [OrdersModule],
      inject: [Orders],
      useFactory: (orders: Orders) => orders.run(() => ({})),
    });
    const { app, hooks } = await compile({ imports: [root], providers: ACTIONS });
    expect(await tryBoth(app.get(Orders), hooks)).toEqual(AS_UNITS);
  });
});

describe.each([
  ['above', (...others) => applyDecorators(...others, UnitOfWork())],
  ['below', (...others) => applyDecorators(UnitOfWork(), ...others)],
])('@UnitOfWork %s other decorators', (_, unitWith) => {
  it("keeps the method's name, length and metadata", () => {
    class Service {
      @unitWith(SetMetadata('role', 'admin'))
      place(_id, _count) {}
    }
    const place = Reflect.get(Service.prototype, 'place');
    expect([place.name, place.length]).toEqual(['place', 2]);
    expect(Reflect.getMetadata('role', place)).toBe('admin');
  });

  it('keeps a route, with its guard, status and parameters', async () => {
    const guard = {
      canActivate: (context) => context.switchToHttp().getRequest().body.id !== 'denied',
    };
    @Controller()
    class Routes {
      constructor(private readonly hooks: HooksService) {}

      @unitWith(Post('orders'), HttpCode(202), UseGuards(guard))
      place(@Body('id') id: string) {
        return save(this.hooks, id);
      }
    }
    const { app, hooks } = await compile({
      imports: [HooksModule],
      controllers: [Routes],
      providers: ACTIONS,
    });
    const server = closeLater(app.createNestApplication());
    await server.listen(0, '127.0.0.1');
    const statuses: number[] = [];
    for (const id of ['denied', 'bad', 'good']) {
      const response = await fetch(`${await server.getUrl()}/orders`, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ id }),
      });
      statuses.push(response.status);
    }
    await hooks.drain();
    expect(statuses).toEqual([403, 500, 202]);
    expect(events).toEqual(['undo bad', 'mail good']);
  });

  it('keeps an action', async () => {
    class Import {}
    @Injectable()
    class Importer {
      constructor(private readonly hooks: HooksService) {}

      @unitWith(HookAction(Import, { continueOnError: true }))
      async onImport() {
        await save(this.hooks, 'bad');
      }
    }
    const { hooks, reported } = await boot([Importer, ...ACTIONS]);
    await hooks.runHook(new Import());
    await hooks.drain();
    expect(reported).toMatchObject([{ action: 'Importer.onImport' }]);
    expect(events).toEqual(['undo bad']);
    expect(await logOf(hooks)).toEqual([]);
  });
});

describe('the call rejects, and the method does not run,', () => {
  async function attempt(run: Orders['run']) {
    const work = jest.fn();
    const { code, message } = await failureOf(run(work));
    return { code, message, calls: work.mock.calls.length };
  }
  const REFUSED = {
    code: 'HOOKS_NOT_READY',
    message: expect.stringMatching(/`Orders.run`.*Import `HooksModule`.*let Nest build/),
    calls: 0,
  };

  it('on an instance that Nest did not build', async () => {
    const byFactory = { provide: 'made', useFactory: () => new Orders(null!) };
    const { app, hooks } = await boot([Orders, byFactory]);
    expect(await attempt((work) => new Orders(hooks).run(work))).toEqual(REFUSED);
    expect(await attempt((work) => app.get('made').run(work))).toEqual(REFUSED);
  });

  it('on no instance', async () => {
    expect(await attempt((await boot([Orders])).app.get(Orders).run)).toEqual(REFUSED);
  });

  it('in an app without HooksModule, where the other methods still work', async () => {
    @Injectable()
    class Alone extends Orders {
      constructor(@Inject(ModuleRef) _moduleRef) {
        super(null!);
      }
    }
    const app = closeLater(await Test.createTestingModule({ providers: [Alone] }).compile());
    expect(await attempt((work) => app.get(Alone).run(work))).toEqual(REFUSED);
    expect(app.get(Alone).plain()).toBe('plain');
  });
});

describe('@UnitOfWork refuses', () => {
  const Loose: any = UnitOfWork;
  const notAMethod = /only on a method that is not static/;
  const onMethod = (decorator) => () => {
    class Service {
      @decorator place() {}
    }
    return Service;
  };

  it.each<[string, () => unknown, RegExp]>([
    ['an unknown option', onMethod(Loose({ nested: true })), /`Service.place`.*no option `nested`/],
    ['a wrong value', onMethod(Loose({ independent: 'yes' })), /`independent` must be true or/],
    ['options that are no object', onMethod(Loose(true)), /must be an object/],
    ['to go without brackets', onMethod(Loose), /with brackets/],
    ['a class without brackets', () => Loose(class {}), /with brackets/],
    ['a class', () => Loose()(class Service {}), notAMethod],
    [
      'a static method',
      () => {
        class Service {
          @Loose() static place() {}
        }
        return Service;
      },
      notAMethod,
    ],
    [
      'a property',
      () => {
        class Service {
          @Loose() place = () => {};
        }
        return Service;
      },
      notAMethod,
    ],
    [
      'a getter',
      () => {
        class Service {
          @Loose() get total() {
            return 1;
          }
        }
        return Service;
      },
      notAMethod,
    ],
    [
      'a generator',
      () => {
        class Service {
          @Loose() async *rows() {
            yield 1;
          }
        }
        return Service;
      },
      /generator.*outside the unit/,
    ],
  ])('%s', (_, declare, message) => {
    expect(declare).toThrow(message);
    expect(declare).toThrow(expect.objectContaining({ code: 'HOOKS_INVALID_OPTION' }));
  });
});
