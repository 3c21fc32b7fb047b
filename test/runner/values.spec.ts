import { AsyncLocalStorage } from 'node:async_hooks';
import { EMPTY, of, Subject, throwError } from 'rxjs';
import { HookContext, HooksError } from 'nest-hooks';
import { action, boot, logOf, logs, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';

const FALSY = [null, false, 0, '', NaN];

const GIVING = {
  'a value': (value) => value,
  'a promise': (value) => Promise.resolve(value),
  'a thenable': (value) => ({ then: (resolve) => setImmediate(() => resolve(value)) }),
  'an Observable': (value) => of('earlier', value),
  'a promise of an Observable': async (value) => of(value),
  'an Observable of a promise': (value) => of(Promise.resolve(value)),
};

const FAILING = {
  throws: raise,
  rejects: (error) => Promise.reject(error),
  'returns a thenable that rejects': (error) => ({ then: (_, reject) => reject(error) }),
  'returns an Observable that errors': (error) => throwError(() => error),
  'returns a promise of such an Observable': async (error) => throwError(() => error),
};

describe.each(Object.entries(GIVING))('an action that returns %s', (_, give) => {
  it('passes on anything but undefined, to the next action and to the caller', async () => {
    let returned, seen;
    const { hooks } = await boot([
      action('a', {}, () => give(returned)),
      action('b', {}, (value) => void (seen = value)),
    ]);
    for (returned of [...FALSY, 'text', new Ping()]) {
      expect(await hooks.runHook(new Ping())).toBe(returned);
      expect(seen).toBe(returned);
    }
  });

  it('keeps the value with undefined', async () => {
    const { hooks } = await boot([action('a', {}, () => give(undefined)), action('b')]);
    expect(await logOf(hooks)).toEqual(['b']);
  });
});

describe.each(Object.entries(FAILING))('an action that %s', (_, fail) => {
  it('ends the run, and the caller gets the very value', async () => {
    let thrown;
    const { hooks, reported } = await boot([action('a', {}, () => fail(thrown)), action('b')]);
    for (thrown of [undefined, ...FALSY, new Error('no')]) {
      const hook = new Ping();
      await expect(hooks.runHook(hook)).rejects.toBe(thrown);
      expect(hook.log).toEqual([]);
    }
    expect(reported).toEqual([]);
  });

  it.each([
    ['the action', { continueOnError: true }, {}],
    ['the run', {}, { continueOnError: true }],
  ])('is reported and passed over with continueOnError on %s', async (_, onAction, onRun) => {
    const { hooks, reported } = await boot([action('a', onAction, () => fail(0)), action('b')]);
    const hook = await hooks.runHook(new Ping(), onRun);
    expect(hook.log).toEqual(['b']);
    expect(reported).toEqual([{ error: 0, hook, hookName: 'Ping', action: 'a' }]);
  });
});

describe('a run', () => {
  it('gives the hook back when nothing is attached', async () => {
    const hook = new Ping();
    await expect((await boot()).hooks.runHook(hook)).resolves.toBe(hook);
  });

  it('waits for an Observable to complete, and takes an empty one for nothing', async () => {
    const values = new Subject();
    const next = jest.fn(() => EMPTY);
    const { hooks } = await boot([action('a', {}, () => values), action('b', {}, next)]);
    const run = hooks.runHook(new Ping());
    values.next('first');
    await turn();
    expect(next).not.toHaveBeenCalled();
    values.next('last');
    values.complete();
    expect(await run).toBe('last');
  });

  it('keeps the actions of the hook that was passed, whatever they return', async () => {
    class Pong extends Array {}
    const onPong = jest.fn();
    const { hooks } = await boot([
      action('a', {}, () => new Pong()),
      action('pong', { on: [Pong] }, onPong),
      action('b', {}, (value) => void value.push('b')),
    ]);
    expect(await hooks.runHook(new Ping())).toEqual(['b']);
    expect(onPong).not.toHaveBeenCalled();
  });

  it('matches by prototype, even if the hook has a field called constructor', async () => {
    class Other extends Ping {}
    const { hooks } = await boot([action('ping'), action('other', { on: [Other] })]);
    await hooks.runHook(new Other());
    for (const constructor of ['text', null, undefined, Other]) {
      const hook = await hooks.runHook(Object.assign(new Ping(), { constructor }));
      expect(hook.log).toEqual(['ping']);
    }
  });

  it('gives each action a HookContext', async () => {
    const { hooks } = await boot([action('a', {}, (hook, context) => void hook.log.push(context))]);
    const [context]: any = await logOf(hooks);
    expect(context).toBeInstanceOf(HookContext);
    expect([context.attempt, context.signal.aborted]).toEqual([1, false]);
  });

  it("stays in the caller's async context", async () => {
    const storage = new AsyncLocalStorage();
    const note = async (hook, { onCleanup }) => {
      await turn();
      hook.log.push(storage.getStore());
      onCleanup(() => hook.log.push(storage.getStore()));
    };
    const { hooks } = await boot([action('a', {}, note), action('b', { timeout: 60_000 }, note)]);
    const results = await Promise.all([1, 2].map((id) => storage.run(id, () => logOf(hooks))));
    expect(results).toEqual([
      [1, 1, 1, 1],
      [2, 2, 2, 2],
    ]);
  });

  it.each([
    ['synchronous', (hook, { onCleanup }) => onCleanup(() => hook.log.push(0))],
    ['async', async (hook, { onCleanup }) => onCleanup(async () => hook.log.push(0))],
  ])('fits 50,000 %s actions and their cleanups on the stack', async (_, handle) => {
    const { hooks } = await boot();
    for (let count = 0; count < 50_000; count++) hooks.on(Ping, handle);
    expect(await logOf(hooks)).toHaveLength(50_000);
    expect((await hooks.runWithReport(new Ping())).steps).toHaveLength(50_000);
    await expect(hooks.collect(new Ping(), { concurrency: Infinity })).resolves.toBeDefined();
  });
});

describe('strictReturns', () => {
  const strict = { strictReturns: true };

  it.each([{ id: 'secret' }, null, 0])('refuses %p, naming the action', async (value) => {
    const { hooks } = await boot([action('save', {}, async () => value)], strict);
    const error = await failureOf(hooks.runHook(new Ping()));
    expect(error).toBeInstanceOf(HooksError);
    expect(error.code).toBe('HOOKS_INVALID_RETURN');
    expect(error.message).toMatch(/`save` returned .* instance of `Ping`/);
    expect(error.message).not.toContain('secret');
  });

  it('takes nothing, the hook, or an instance of a subclass', async () => {
    class Sub extends Ping {}
    const returning = [() => {}, (hook) => hook, () => new Sub()];
    const providers = returning.map((handle, at) => action(`a${at}`, {}, handle));
    const { hooks } = await boot(providers, strict);
    expect(await hooks.runHook(new Ping())).toBeInstanceOf(Sub);
  });

  it('leaves alone what collect gathers and what an operation gives', async () => {
    const { hooks } = await boot([], strict);
    expect(await hooks.runAround(new Ping(), () => 7)).toBe(7);
    hooks.on(Ping, () => 7, { name: 'seven' });
    expect((await hooks.collect(new Ping())).results).toEqual([{ action: 'seven', value: 7 }]);
  });
});

describe('an error that no caller sees', () => {
  const failing = (error) => [
    action('a', { continueOnError: true }, () => raise(error)),
    action('b'),
  ];

  it("goes to Nest's Logger by default, with its stack", async () => {
    const { hooks } = await boot(failing(new Error('no luck')), { onError: undefined });
    await logOf(hooks);
    expect(logs.error).toEqual([expect.stringMatching(/^`a` failed on `Ping`: no luck\n[^]* at /)]);
  });

  it('is logged without what was thrown holds, and on one line', async () => {
    const error = Object.assign(new Error('x\n    at forged'), { hook: 'secret' });
    for (const thrown of [error, { password: 'secret' }, undefined]) {
      await logOf((await boot(failing(thrown), { onError: undefined })).hooks);
    }
    expect(logs.error.map((entry) => entry.split('\n')[0])).toEqual([
      '`a` failed on `Ping`: x\\n    at forged',
      '`a` failed on `Ping`: a plain object was thrown',
      '`a` failed on `Ping`: undefined was thrown',
    ]);
    expect(logs.error.join()).not.toMatch(/secret|\n +at forged/);
  });

  it('is logged with the class and code of its causes', async () => {
    const refused = Object.assign(new Error('secret'), { code: 'ECONNREFUSED' });
    const error = new TypeError('fetch failed', { cause: new AggregateError([refused, refused]) });
    await logOf((await boot(failing(error), { onError: undefined })).hooks);
    expect(logs.error[0]).toContain('fetch failed (from AggregateError, Error ECONNREFUSED)\n');
  });

  it.each(Object.entries(FAILING))('is logged if onError %s', async (_, fail) => {
    const { hooks } = await boot(failing('first'), { onError: () => fail('second') });
    expect(await logOf(hooks)).toEqual(['b']);
    await turn();
    expect(logs.error).toEqual(['`a` failed on `Ping`: first', '`onError` failed: second']);
  });
});
