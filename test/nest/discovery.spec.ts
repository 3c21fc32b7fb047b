import { applyDecorators, Controller, forwardRef, Inject, Injectable, Scope } from '@nestjs/common';
import { Hook, HookAction, HooksModule } from 'nest-hooks';
import { action, boot, compile, logOf, logs, moduleOf, named, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';

/** Logs a value that only its constructor can have given it. */
function constructed(scope = Scope.DEFAULT) {
  @HookAction(Ping)
  @Injectable({ scope })
  class Constructed {
    state = 'constructed';
    handle(hook) {
      hook.log.push(this.state);
    }
  }
  return Constructed;
}

describe('however an action is provided', () => {
  it.each([
    ['a class', (A) => A],
    ['useClass', (A) => ({ provide: 'token', useClass: A })],
    ['useValue', (A) => ({ provide: Symbol('token'), useValue: new A() })],
    ['useFactory', (A) => ({ provide: 'token', useFactory: () => new A() })],
    [
      'an async factory',
      (A) => ({ provide: 'token', useFactory: () => turn().then(() => new A()) }),
    ],
    ['a transient class', (A) => ({ provide: 'token', useClass: A, scope: Scope.TRANSIENT })],
    ['a request-scoped class', (A) => ({ provide: 'token', useClass: A, scope: Scope.REQUEST })],
    [
      'a transient factory',
      (A) => ({ provide: A, useFactory: () => new A(), scope: Scope.TRANSIENT }),
    ],
    [
      'a request-scoped factory',
      (A) => ({ provide: A, useFactory: () => new A(), scope: Scope.REQUEST }),
    ],
  ])('runs once, on a constructed object: %s', async (_, provide) => {
    const inner = moduleOf('Inner', { providers: [provide(constructed())] });
    const { hooks } = await boot([], {}, [moduleOf('Outer', { imports: [inner] })]);
    expect(await logOf(hooks)).toEqual(['constructed']);
  });

  it('runs when something far below it is request-scoped', async () => {
    @HookAction(Ping)
    class Top {
      @Inject('middle') middle;
      handle(hook) {
        hook.log.push(this.middle);
      }
    }
    const { hooks } = await boot([
      Top,
      { provide: 'middle', inject: ['bottom'], useFactory: (bottom) => `via ${bottom}` },
      { provide: 'bottom', scope: Scope.REQUEST, useFactory: () => 'bottom' },
    ]);
    expect(await logOf(hooks)).toEqual(['via bottom']);
    expect(hooks.describe(Ping)[0].actions[0].scope).toBe('request');
  });

  it('gets its dependencies without @Injectable()', async () => {
    class Slugs {}
    @HookAction(Ping)
    class Slug {
      constructor(private readonly slugs: Slugs) {}
      handle(hook) {
        hook.log.push(this.slugs);
      }
    }
    const { app, hooks } = await boot([Slug, Slugs]);
    expect((await logOf(hooks))[0]).toBe(app.get(Slugs));
  });

  it('runs when it is on a circle of forwardRefs', async () => {
    @HookAction(Ping)
    class First {
      constructor(@Inject(forwardRef(() => Second)) private readonly second: any) {}
      handle(hook) {
        hook.log.push(this.second.first === this);
      }
    }
    @Injectable()
    class Second {
      constructor(@Inject(forwardRef(() => First)) readonly first: any) {}
    }
    const { hooks } = await compile({ imports: [HooksModule], providers: [First, Second] });
    expect(await logOf(hooks)).toEqual([true]);
  });

  it('a transient one runs once, however many providers inject it', async () => {
    const Action = constructed(Scope.TRANSIENT);
    const users = ['a', 'b'].map((provide) => ({ provide, inject: [Action], useFactory: () => 1 }));
    expect(await logOf((await boot([Action, ...users])).hooks)).toEqual(['constructed']);
  });

  it('a scoped factory under another token is not found', async () => {
    const useFactory = () => new (constructed())();
    const { hooks } = await boot([{ provide: 'token', useFactory, scope: Scope.REQUEST }]);
    expect(await logOf(hooks)).toEqual([]);
  });

  it('a factory that gives null switches it off', async () => {
    const { hooks } = await boot([{ provide: constructed(), useFactory: () => null }]);
    expect(await logOf(hooks)).toEqual([]);
  });

  it('may be a method of a controller, named by a symbol, or a field', async () => {
    const key = Symbol('key');
    @Controller()
    class Posts {
      @HookAction(Ping)
      [key](hook) {
        hook.log.push(this.constructor.name);
      }
    }
    @HookAction(Ping)
    class Field {
      handle = (hook) => void hook.log.push('Field');
    }
    const { hooks } = await boot([Field], {}, [moduleOf('M', { controllers: [Posts] })]);
    expect(await logOf(hooks)).toEqual(['Field', 'Posts']);
  });
});

describe('an action runs once', () => {
  it('whatever aliases it has, and keeps its own place', async () => {
    const [A, B] = [action('A'), action('B')];
    const { hooks } = await boot([
      { provide: 'existing', useExisting: B },
      { provide: 'passed on', inject: [B], useFactory: (b) => b },
      A,
      B,
    ]);
    expect(await logOf(hooks)).toEqual(['A', 'B']);
  });

  it('when one value is provided under two tokens', async () => {
    const useValue = new (action('A'))();
    const { hooks } = await boot(['x', 'y'].map((provide) => ({ provide, useValue })));
    expect(await logOf(hooks)).toEqual(['A']);
  });

  it('when it is request-scoped and has an alias', async () => {
    const Action = constructed(Scope.REQUEST);
    const { hooks } = await boot([Action, { provide: 'alias', useExisting: Action }]);
    expect(await logOf(hooks)).toEqual(['constructed']);
  });

  it('when its module is imported twice', async () => {
    const shared = moduleOf('Shared', { providers: [action('A')] });
    const importers = ['X', 'Y'].map((name) => moduleOf(name, { imports: [shared] }));
    expect(await logOf((await boot([], {}, importers)).hooks)).toEqual(['A']);
    expect(logs.warn).toEqual([]);
  });

  it('when several of its hook classes match', async () => {
    class Sub extends Ping {}
    const { hooks } = await boot([action('A', { on: [Ping, Sub, Ping] })]);
    expect((await hooks.runHook(new Sub())).log).toEqual(['A']);
  });

  it('for each instance, with a warning when two modules list its class', async () => {
    const providers = [action('A')];
    const { hooks } = await boot([], {}, [
      moduleOf('X', { providers }),
      moduleOf('Y', { providers }),
    ]);
    expect(await logOf(hooks)).toEqual(['A', 'A']);
    expect(logs.warn).toEqual([expect.stringContaining('`A` is listed by `X` and `Y`')]);
  });
});

describe('matching', () => {
  it('goes by identity, not by name', async () => {
    const Namesake = named(
      'Ping',
      class {
        log = [];
      },
    );
    const { hooks } = await boot([action('A'), action('B', { on: [Namesake] })]);
    expect(await logOf(hooks)).toEqual(['A']);
    expect((await hooks.runHook(new Namesake())).log).toEqual(['B']);
  });

  it("runs a base class's actions for a subclass, and not the other way", async () => {
    class Sub extends Ping {}
    const { hooks } = await boot([action('OnSub', { on: [Sub] }), action('OnBase')]);
    expect((await hooks.runHook(new Sub())).log).toEqual(['OnSub', 'OnBase']);
    expect(await logOf(hooks)).toEqual(['OnBase']);
  });

  it('is not misled by data in a field called constructor', async () => {
    const { hooks } = await boot([action('A')]);
    expect((await hooks.runHook(Object.assign(new Ping(), { constructor: 'x' }))).log).toEqual([
      'A',
    ]);
  });

  it('gives a catch-all every hook', async () => {
    class Other {
      log = [];
    }
    const { hooks } = await boot([action('All', { on: [] })]);
    expect((await hooks.runHook(new Other())).log).toEqual(['All']);
  });

  it('adds an action for each stacked decorator, as written', async () => {
    @HookAction(Ping, { name: 'first' })
    @HookAction(Ping, { name: 'second' })
    class Stacked {
      handle() {}
      @HookAction(Ping, { name: 'third' })
      @HookAction(Ping, { name: 'fourth' })
      other() {}
    }
    const { steps } = await (await boot([Stacked])).hooks.runWithReport(new Ping());
    expect(steps.map((step) => step.action)).toEqual(['first', 'second', 'third', 'fourth']);
  });

  it('lets a subclass inherit declarations, or replace those of a method', async () => {
    class Base {
      @HookAction(Ping)
      kept(hook) {
        hook.log.push('base');
      }
      @HookAction(Ping)
      replaced(hook) {
        hook.log.push('replaced');
      }
    }
    class Sub extends Base {
      override kept(hook) {
        hook.log.push('override');
      }
      @HookAction(Ping, { priority: 1 })
      override replaced(hook) {
        super.replaced(hook);
      }
    }
    expect(await logOf((await boot([Sub])).hooks)).toEqual(['replaced', 'override']);
    expect(await logOf((await boot([Base])).hooks)).toEqual(['base', 'replaced']);
  });

  it('warns once for each action on a deprecated hook', async () => {
    @Hook({ name: 'old', deprecated: 'Use Ping.' })
    class Old extends Ping {}
    const { hooks } = await boot([action('A', { on: [Old] }), action('OnBase')]);
    hooks.on(Old, () => {}, { name: 'b' });
    await hooks.runHook(new Old());
    expect(logs.warn).toEqual([
      '`A` in `RootTestModule` is attached to `old`, which is deprecated: Use Ping.',
      '`b` is attached to `old`, which is deprecated: Use Ping.',
    ]);
  });
});

describe('the scan', () => {
  it('steps over odd providers and calls no getter', async () => {
    const getter = jest.fn(() => raise(new Error('touched')));
    class Lazy {}
    Object.defineProperty(Lazy.prototype, 'connection', { get: getter });
    const WithGetter = action('A');
    Object.defineProperty(WithGetter.prototype, 'connection', { get: getter });
    const hostile = new Proxy({}, { getPrototypeOf: () => raise(new Error('no')) });
    const values = [null, undefined, 0, '', false, 1n, Symbol(), [], () => {}, class {}];
    const { hooks } = await boot([
      ...[...values, Object.create(null), Object.freeze({ constructor: null })].map(
        (useValue, index) => ({ provide: `odd${index}`, useValue }),
      ),
      { provide: 'hostile', useFactory: () => hostile },
      { provide: 'the class as a value', useValue: WithGetter },
      Lazy,
      WithGetter,
    ]);
    expect(await logOf(hooks)).toEqual(['A']);
    expect(getter).not.toHaveBeenCalled();
  });

  it('refuses a class without handle, at boot', async () => {
    class Empty {}
    HookAction(Ping)(Empty as any);
    expect(await failureOf(boot([Empty]))).toMatchObject({
      code: 'HOOKS_INVALID_ACTION',
      message:
        '`Empty` is marked `@HookAction` but has no `handle` method. ' +
        'Add `handle(hook)`, or move the decorator to a method.',
    });
  });

  it('refuses a scoped class without handle when it has an instance to look at', async () => {
    class Empty {}
    HookAction(Ping)(Empty as any);
    const { hooks } = await boot([{ provide: Empty, useClass: Empty, scope: Scope.REQUEST }]);
    await expect(logOf(hooks)).rejects.toMatchObject({ code: 'HOOKS_INVALID_ACTION' });
  });
});

describe('beside other decorators', () => {
  const Wrapped = () => (_target, _key, descriptor) => {
    const original = descriptor.value;
    descriptor.value = function (hook) {
      hook.log.push('wrapper');
      return original.call(this, hook);
    };
  };
  const Replaced = () => (Base) => class extends Base {} as any;

  it('an action is found and wrapped, whichever is on top', async () => {
    class Service {
      @Wrapped()
      @HookAction(Ping)
      above(hook) {
        hook.log.push('above');
      }
      @HookAction(Ping)
      @Wrapped()
      below(hook) {
        hook.log.push('below');
      }
      @applyDecorators(HookAction(Ping) as MethodDecorator, Wrapped())
      composed(hook) {
        hook.log.push('composed');
      }
    }
    expect((await logOf((await boot([Service])).hooks)).join(' ')).toBe(
      'wrapper above wrapper below wrapper composed',
    );
  });

  it('an action survives a decorator that replaces its class', async () => {
    expect(await logOf((await boot([Replaced()(action('A'))])).hooks)).toEqual(['A']);
  });
});

describe('mocks and spies', () => {
  const handle = (hook) => void hook.log.push('mock');

  it.each([
    ['useValue', (override) => override.useValue({ handle })],
    ['useFactory', (override) => override.useFactory({ factory: () => ({ handle }) })],
    [
      'useClass',
      (override) =>
        override.useClass(
          class {
            handle = handle;
          },
        ),
    ],
  ])("an override takes its token's declaration: %s", async (_, replace) => {
    for (const scope of [Scope.DEFAULT, Scope.REQUEST, Scope.TRANSIENT]) {
      const Real = constructed(scope);
      const { hooks } = await compile({ imports: [HooksModule], providers: [Real] }, (builder) =>
        replace(builder.overrideProvider(Real)),
      );
      expect(await logOf(hooks)).toEqual(['mock']);
      expect(await logOf(hooks, { skip: Real })).toEqual([]);
    }
  });

  it('a partial mock of a service may leave an action method out', async () => {
    class Service {
      @HookAction(Ping)
      listen() {}
    }
    const { hooks } = await boot([{ provide: Service, useValue: {} }]);
    expect(hooks.describe()).toEqual([]);
  });

  it('a spy takes effect after any number of runs, and so does its removal', async () => {
    const A = action('A');
    const { app, hooks } = await boot([A]);
    for (let run = 0; run < 50; run++) await logOf(hooks);
    const spy = jest.spyOn(app.get(A), 'handle').mockImplementation(handle);
    expect(await logOf(hooks)).toEqual(['mock']);
    spy.mockRestore();
    expect(await logOf(hooks)).toEqual(['A']);
  });
});
