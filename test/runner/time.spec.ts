import { getEventListeners } from 'node:events';
import { Observable } from 'rxjs';
import { HooksError, HookTimeoutError } from 'nest-hooks';
import { action, boot, logOf, Ping } from '../support/app';
import { failureOf, gate, never, raise, turn, whenAborted } from '../support/async';

beforeEach(() => jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
afterEach(() => {
  const timersLeft = jest.getTimerCount();
  jest.useRealTimers();
  if (timersLeft > 0) throw new Error('A timer has outlived its run.');
});

const pass = (ms) => jest.advanceTimersByTimeAsync(ms);

describe('timeout', () => {
  it('aborts the signal and fails the attempt, on time', async () => {
    let signal;
    const slow = action(
      'slow',
      { timeout: 100 },
      (_, context) => ((signal = context.signal), never()),
    );
    const failure = failureOf((await boot([slow])).hooks.runHook(new Ping()));
    await pass(99);
    expect(signal.aborted).toBe(false);
    await pass(1);

    const error = await failure;
    expect(error).toBeInstanceOf(HookTimeoutError);
    expect(error).toBeInstanceOf(HooksError);
    expect(error).toMatchObject({ code: 'HOOKS_TIMEOUT', hookName: 'Ping', action: 'slow' });
    expect(error.message).toContain('`slow` did not finish `Ping` within 100 ms');
    expect(signal.reason).toBe(error);
  });

  it('leaves no timer after an attempt that ends in time', async () => {
    const { hooks } = await boot([
      action('a', { timeout: 100 }, async () => {}),
      action('b', { timeout: 100, continueOnError: true }, () => Promise.reject(0)),
    ]);
    await logOf(hooks);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('ignores a late result and a late stop(), and plays late rollbacks at once', async () => {
    const [late, next] = [gate(), gate()];
    const { hooks, reported } = await boot([
      action('slow', { timeout: 5, continueOnError: true }, async ({ log }, context) => {
        context.onRollback(() => log.push('early undo'));
        await late;
        log.push(`aborted: ${context.signal.aborted}`);
        context.stop();
        context.onRollback((error) => log.push(error.code));
        context.onCleanup(() => log.push('late clean'));
        return 'late';
      }),
      action('waits', {}, () => next),
      action('last'),
    ]);
    const run = logOf(hooks);
    await pass(5);
    late.open();
    await turn();
    next.open();
    expect(await run).toEqual([
      'early undo',
      'aborted: true',
      'HOOKS_TIMEOUT',
      'late clean',
      'last',
    ]);
    expect(reported).toHaveLength(1);
  });

  it.each([
    ['a new error', () => 'disk full', ['disk full']],
    ['undefined', () => undefined, [undefined]],
    ['an error with another cause', () => ({ cause: 'disk' }), [{ cause: 'disk' }]],
    ['the reason', (reason) => reason, []],
    ['an error caused by the reason', (cause) => new Error('x', { cause }), []],
    ['an AbortError', () => new DOMException('x', 'AbortError'), []],
  ])('reports a late failure only if it is news: %s', async (_, errorFor, expected) => {
    const { hooks, reported } = await boot([
      action('slow', { timeout: 5 }, async (_, { signal }) =>
        raise(errorFor(await whenAborted(signal))),
      ),
    ]);
    const failure = failureOf(logOf(hooks));
    await pass(5);
    expect((await failure).code).toBe('HOOKS_TIMEOUT');
    await turn();
    expect(reported.map(({ error }) => error)).toStrictEqual(expected);
  });

  it('unsubscribes from an Observable', async () => {
    const teardown = jest.fn();
    const { hooks } = await boot([
      action('a', { timeout: 5 }, async () => new Observable(() => teardown)),
    ]);
    const failure = failureOf(logOf(hooks));
    await pass(5);
    await failure;
    expect(teardown).toHaveBeenCalledTimes(1);
  });

  it('applies to each attempt, with a signal of its own', async () => {
    const { hooks } = await boot([
      action('a', { timeout: 5, retry: { attempts: 3 } }, ({ log }, { attempt, signal }) => {
        log.push(signal);
        return attempt < 3 ? never() : undefined;
      }),
    ]);
    const run = logOf(hooks);
    await pass(11);
    expect((await run).map((signal: any) => signal.aborted)).toEqual([true, true, false]);
  });
});

describe.each([
  ['throws', raise],
  ['rejects', (error) => Promise.reject(error)],
])('retry of an action that %s', (_, fail) => {
  const flaky = (retry, succeedsAt = Infinity) =>
    action('flaky', { retry }, ({ log }, { attempt, onRollback }) => {
      log.push(attempt);
      onRollback(async (error) => log.push(`undo ${error}`));
      return attempt < succeedsAt ? fail(`e${attempt}`) : undefined;
    });

  it('rolls each failed attempt back, and stops at the first success', async () => {
    const { hooks, reported } = await boot([flaky({ attempts: 5 }, 3), action('next')]);
    expect(await logOf(hooks)).toEqual([1, 'undo e1', 2, 'undo e2', 3, 'next']);
    expect(reported).toEqual([]);
  });

  it('counts the first attempt, and gives the last error', async () => {
    const { hooks } = await boot([flaky({ attempts: 2 })]);
    const hook = new Ping();
    await expect(hooks.runHook(hook)).rejects.toBe('e2');
    expect(hook.log).toEqual([1, 'undo e1', 2, 'undo e2']);
  });

  it('waits for delay, times factor each time', async () => {
    const start = Date.now();
    const times: number[] = [];
    const retry = { attempts: 4, delay: 100, factor: 3 };
    const { hooks } = await boot([
      action('a', { retry }, () => fail(times.push(Date.now() - start))),
    ]);
    const failure = failureOf(logOf(hooks));
    await pass(1300);
    expect(await failure).toBe(4);
    expect(times).toEqual([0, 100, 400, 1300]);
  });

  it('gives up when retry.when does not hold', async () => {
    const { hooks } = await boot([flaky({ attempts: 9, when: (error) => error !== 'e2' })]);
    await expect(logOf(hooks)).rejects.toBe('e2');
  });

  it.each([
    ['throws', () => raise(new Error('typo')), 'typo'],
    ['is async', async () => true, 'The `retry.when` of `flaky` returned a promise'],
  ])("keeps the action's error if retry.when %s", async (_, when, message) => {
    const { hooks, reported } = await boot([flaky({ attempts: 9, when })]);
    await expect(logOf(hooks)).rejects.toBe('e1');
    expect(reported.map(({ error }) => error.message)).toEqual([expect.stringContaining(message)]);
  });

  it('fits any number of attempts on the stack', async () => {
    const retry = { attempts: 20_000 };
    const { hooks } = await boot([action('a', { retry }, (_, { attempt }) => fail(attempt))]);
    await expect(logOf(hooks)).rejects.toBe(20_000);
  });

  it('ends its pause when the run is aborted', async () => {
    const controller = new AbortController();
    const { hooks } = await boot([flaky({ attempts: 2, delay: 60_000 })]);
    const hook = new Ping();
    const failure = failureOf(hooks.runHook(hook, { signal: controller.signal }));
    await turn();
    controller.abort('gone');
    expect(await failure).toBe('gone');
    expect(hook.log).toEqual([1, 'undo e1']);
  });
});

describe("the run's signal", () => {
  it('starts nothing if it has aborted already', async () => {
    const signal = AbortSignal.abort('gone');
    const operation = jest.fn();
    for (const providers of [[], [action('a')]]) {
      const { hooks } = await boot(providers);
      const hook = new Ping();
      await expect(hooks.runAround(hook, operation, { signal })).rejects.toBe('gone');
      await expect(hooks.collect(hook, { signal })).rejects.toBe('gone');
      expect(await failureOf(() => hooks.runHookSync(hook, { signal }))).toBe('gone');
      expect(hook.log).toEqual([]);
    }
    expect(operation).not.toHaveBeenCalled();
  });

  it('reaches the action, which is awaited before the run rolls back', async () => {
    const controller = new AbortController();
    const { hooks, reported } = await boot([
      action('a', { retry: { attempts: 3 } }, async ({ log }, { signal, onRollback }) => {
        onRollback((error) => log.push(`undo ${error}`));
        log.push(await whenAborted(signal));
        await turn();
        log.push('done');
        throw 'its own';
      }),
      action('b'),
    ]);
    const hook = new Ping();
    const run = hooks.runHook(hook, { signal: controller.signal, continueOnError: true });
    controller.abort('gone');
    await expect(run).rejects.toBe('gone');
    expect(hook.log).toEqual(['gone', 'done', 'undo gone']);
    expect(reported.map(({ error }) => error)).toEqual(['its own']);
  });

  it('reaches an action that asks for it only after the abort', async () => {
    const controller = new AbortController();
    const late = ({ log }, context) => (
      controller.abort('gone'),
      void log.push(context.signal.reason)
    );
    const hook = new Ping();
    await failureOf(
      (await boot([action('a', {}, late)])).hooks.runHook(hook, { signal: controller.signal }),
    );
    expect(hook.log).toEqual(['gone']);
  });

  it('fails the run even if the last action then succeeds', async () => {
    const controller = new AbortController();
    const { hooks } = await boot([action('a', {}, () => controller.abort('gone'))]);
    await expect(logOf(hooks, { signal: controller.signal })).rejects.toBe('gone');
  });

  it('cannot undo an operation that has started', async () => {
    const controller = new AbortController();
    const undo = jest.fn();
    const { hooks } = await boot([action('a', {}, (_, { onRollback }) => onRollback(undo))]);
    const save = async () => (controller.abort(), 'saved');
    expect(await hooks.runAround(new Ping(), save, { signal: controller.signal })).toBe('saved');
    expect(undo).not.toHaveBeenCalled();
  });

  it('has one listener however many runs share it, and none after them', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const { hooks } = await boot([
      action('a', {}, (hook, context) => Promise.race([hook.log[0], whenAborted(context.signal)])),
    ]);
    const start = (end) => hooks.runHook(Object.assign(new Ping(), { log: [end] }), { signal });

    await Promise.allSettled([start('ok'), start(Promise.reject('no'))]);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);

    const runs = Array.from({ length: 50 }, () => failureOf(start(never())));
    await start('ends first');
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort('gone');
    expect(new Set(await Promise.all(runs))).toEqual(new Set(['gone']));
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });
});
