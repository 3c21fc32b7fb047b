import { Inject, Injectable, Scope, UseGuards } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { HookAction, HookInterceptor, HooksModule, HooksService } from 'nest-hooks';
import { action, boot, compile, logOf, logs, moduleOf, Ping } from '../support/app';
import { gate, raise, turn } from '../support/async';

async function bootWithLoader(providers = [action('Eager')], imports: any[] = []) {
  const booted = await boot(providers, {}, imports);
  const load = (module) => booted.app.get(LazyModuleLoader).load(() => module);
  return { ...booted, load };
}

function scoped(name) {
  const Action = action(name);
  Injectable({ scope: Scope.REQUEST })(Action);
  return Action;
}

/** A module whose action waits for `dependency`. */
function slowModule(dependency) {
  @HookAction(Ping)
  class Slow {
    constructor(@Inject('dependency') private readonly value) {}
    handle(hook) {
      hook.log.push(this.value);
    }
  }
  return moduleOf('SlowModule', {
    imports: [moduleOf('Quick', { providers: [] })],
    providers: [action('Ready'), Slow, { provide: 'dependency', useFactory: () => dependency }],
  });
}

describe('a lazily loaded module', () => {
  it('takes part from the first run after load(), in its place in the order', async () => {
    const { hooks, load } = await bootWithLoader();
    for (let run = 0; run < 50; run++) await logOf(hooks);
    const inner = moduleOf('Inner', { providers: [action('First', { before: 'Eager' })] });
    await load(moduleOf('Lazy', { imports: [inner], providers: [action('A'), scoped('B')] }));
    expect(await logOf(hooks)).toEqual(['A', 'B', 'First', 'Eager']);
  });

  it('adds its actions once, however often it is loaded', async () => {
    const { hooks, load } = await bootWithLoader();
    const lazy = moduleOf('Lazy', { providers: [action('A')] });
    await load(lazy);
    await logOf(hooks);
    await load(lazy);
    expect(await logOf(hooks)).toEqual(['Eager', 'A']);
  });

  it('may import HooksModule and modules that are loaded already', async () => {
    const shared = moduleOf('Shared', { providers: [action('S'), scoped('R')] });
    const { hooks, load } = await bootWithLoader([], [shared]);
    await logOf(hooks);
    const mine = { provide: 'mine', inject: [HooksService], useFactory: (service) => service };
    const ref = await load(moduleOf('Lazy', { imports: [HooksModule, shared], providers: [mine] }));
    expect(ref.get('mine')).toBe(hooks);
    expect(await logOf(hooks)).toEqual(['S', 'R']);
  });

  it('stays out of runs until it is whole', async () => {
    const { hooks, load } = await bootWithLoader();
    const dependency = gate();
    const loading = load(slowModule(dependency));
    for (let run = 0; run < 5; run++) {
      await turn();
      expect(await logOf(hooks)).toEqual(['Eager']);
    }
    dependency.open('built');
    await loading;
    expect(await logOf(hooks)).toEqual(['Eager', 'Ready', 'built']);
  });

  it('harms nothing when its load fails, not even the next load', async () => {
    const { hooks, load } = await bootWithLoader();
    const dependency = gate();
    const loading = load(slowModule(dependency));
    await turn();
    await logOf(hooks);
    dependency.fail(new Error('no connection'));
    await expect(loading).rejects.toThrow('no connection');
    await load(moduleOf('Next', { imports: [moduleOf('M', {})], providers: [action('A')] }));
    expect(await logOf(hooks)).toEqual(['Eager', 'A']);
  });

  it('is left out when a constructor of its own throws', async () => {
    const { hooks, load } = await bootWithLoader();
    const broken = { provide: 'broken', useFactory: () => raise(new Error('broken')) };
    await expect(load(moduleOf('L', { providers: [action('A'), broken] }))).rejects.toThrow(
      'broken',
    );
    expect(await logOf(hooks)).toEqual(['Eager']);
  });

  it('does not give a spent once action a second turn', async () => {
    const { hooks, load } = await bootWithLoader([action('Once', { once: true })]);
    await logOf(hooks);
    await load(moduleOf('Lazy', { providers: [action('A')] }));
    expect(await logOf(hooks)).toEqual(['A']);
  });

  it('brings its interceptors', async () => {
    @HookInterceptor()
    class Marker {
      interceptRun({ hook }, next) {
        hook.log.push('intercepted');
        return next();
      }
    }
    const { hooks, load } = await bootWithLoader();
    await logOf(hooks);
    await load(moduleOf('Lazy', { providers: [Marker] }));
    expect(await logOf(hooks)).toEqual(['intercepted', 'Eager']);
  });

  it('has its faults logged, and fails only the hooks that they touch', async () => {
    class Other extends Ping {}
    const { hooks, load } = await bootWithLoader();
    const providers = [
      action('A', { on: [Other], before: 'B' }),
      action('B', { on: [Other], before: ['A', 'typo'] }),
    ];
    await load(moduleOf('Lazy', { imports: [HooksModule.forRoot({ trace: true })], providers }));
    expect(await logOf(hooks)).toEqual(['Eager']);
    await expect(hooks.runHook(new Other())).rejects.toMatchObject({ code: 'HOOKS_ORDER_CYCLE' });
    expect(logs.error).toEqual([
      expect.stringContaining('`A` → `B` → `A`'),
      expect.stringContaining('is called in a lazily loaded module'),
    ]);
    expect(logs.warn).toEqual([expect.stringContaining('`typo`')]);
  });
});

describe('on() after a lazy load', () => {
  const load = (app, ...providers) =>
    app.get(LazyModuleLoader).load(() => moduleOf('Lazy', { providers }));

  it('refuses a cycle with an action that has just arrived', async () => {
    const { app, hooks } = await boot();
    await load(app, action('lazy'));
    expect(() => hooks.on(Ping, () => {}, { before: 'lazy', after: 'lazy' })).toThrow(
      'no possible order',
    );
    expect(await logOf(hooks)).toEqual(['lazy']);
  });

  it("is not blamed for another hook's cycle", async () => {
    const { app, hooks } = await boot();
    await load(app, action('a', { before: 'b' }), action('b', { before: 'a' }));
    expect(() => hooks.on(class Other {}, () => {}, { before: 'x', after: 'y' })).not.toThrow();
  });
});

it('a dynamic module that is kept and loaded again adds its actions once', async () => {
  const { app, hooks } = await boot();
  const plugin = { module: moduleOf('Plugin', {}), providers: [action('a')] };
  for (let count = 0; count < 3; count++) await app.get(LazyModuleLoader).load(() => plugin);
  expect(await logOf(hooks)).toEqual(['a']);
});

describe('a provider with a guard, as a resolver has, does not hold back the actions', () => {
  class Allow {
    canActivate() {
      return true;
    }
  }
  class Guarded {
    @UseGuards(Allow)
    list() {}
  }

  it('of its lazy module', async () => {
    const { hooks, load } = await bootWithLoader();
    await load(moduleOf('Lazy', { providers: [Guarded, action('Late')] }));
    expect(await logOf(hooks)).toEqual(['Eager', 'Late']);
  });

  it('of an app that is only compiled', async () => {
    const { hooks } = await compile({
      imports: [HooksModule],
      providers: [Guarded, action('Eager')],
    });
    expect(await logOf(hooks)).toEqual(['Eager']);
  });
});
