import { of, throwError } from 'rxjs';
import { action, boot, logOf, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';

/** An action that registers a rollback and then a cleanup, and ends as `end` does. */
const undoing = (name, options = {}, end = (_context): unknown => undefined) =>
  action(name, options, ({ log }, context) => {
    log.push(name);
    context.onRollback((error) => log.push(`undo ${name}: ${error}`));
    context.onCleanup(() => log.push(`clean ${name}`));
    return end(context);
  });

describe('stop()', () => {
  it.each([
    ['at once', (_, { stop }) => (stop(), 'result')],
    ['after a wait', (_, { stop }) => turn().then(() => (stop(), 'result'))],
  ])('called %s ends the chain, and the result counts', async (_, handle) => {
    const later = jest.fn();
    const { hooks } = await boot([action('a', {}, handle), action('b', {}, later)]);
    expect(await hooks.runHook(new Ping())).toBe('result');
    expect(await hooks.runAround(new Ping(), (value) => [value])).toEqual(['result']);
    expect(later).not.toHaveBeenCalled();
  });

  it('is a success: cleanups run, rollbacks do not', async () => {
    const { hooks } = await boot([undoing('a', {}, ({ stop }) => stop()), action('b')]);
    expect(await logOf(hooks)).toEqual(['a', 'clean a']);
  });

  it('has no effect from an attempt that fails, or from an action that has ended', async () => {
    let stopEarlier;
    const { hooks } = await boot([
      action('a', {}, (_, { stop }) => void (stopEarlier = stop)),
      action('b', { continueOnError: true }, (_, { stop }) => (stop(), stopEarlier(), raise(0))),
      action('c', { retry: { attempts: 2 } }, (_, { stop, attempt }) => {
        if (attempt === 1) raise(stop());
      }),
      action('d'),
    ]);
    expect(await logOf(hooks)).toEqual(['d']);
  });
});

describe('rollbacks and cleanups', () => {
  it("share one stack, which includes the failing action's", async () => {
    const { hooks } = await boot([undoing('a'), undoing('b', {}, () => raise('no')), undoing('c')]);
    const hook = new Ping();
    await expect(hooks.runHook(hook)).rejects.toBe('no');
    expect(hook.log).toEqual(['a', 'b', 'clean b', 'undo b: no', 'clean a', 'undo a: no']);
  });

  it('roll back for a thrown undefined', async () => {
    const { hooks } = await boot([undoing('a', {}, () => Promise.reject(undefined))]);
    const hook = new Ping();
    await expect(hooks.runHook(hook)).rejects.toBeUndefined();
    expect(hook.log).toContain('undo a: undefined');
  });

  it('are awaited one by one, before the run settles', async () => {
    const slow = (hook, { onCleanup }) => {
      for (const name of ['x', 'y']) {
        onCleanup(() => {
          hook.log.push(`start ${name}`);
          return of(turn().then(() => hook.log.push(`end ${name}`)));
        });
      }
    };
    const { hooks } = await boot([action('a', {}, slow)]);
    expect(await logOf(hooks)).toEqual(['start y', 'end y', 'start x', 'end x']);
  });

  it.each([
    ['throws', raise],
    ['rejects', (error) => Promise.reject(error)],
    ['errors', (error) => throwError(() => error)],
  ])('go on after one that %s, and the outcome stands', async (_, fail) => {
    const { hooks, reported } = await boot([
      undoing('a'),
      action('b', {}, (_, { onRollback, onCleanup }) => {
        onRollback(() => fail('bad rollback'));
        onCleanup(() => fail('bad cleanup'));
      }),
    ]);
    expect(await logOf(hooks)).toEqual(['a', 'clean a']);

    const hook = new Ping();
    await expect(hooks.runAround(hook, () => raise('real'))).rejects.toBe('real');
    expect(hook.log).toEqual(['a', 'clean a', 'undo a: real']);
    expect(reported.map(({ action, error }) => `${action}: ${error}`)).toEqual([
      'b: bad cleanup',
      'b: bad cleanup',
      'b: bad rollback',
    ]);
  });

  it('of a continued failure run there and then, and only once', async () => {
    const { hooks } = await boot([
      undoing('a'),
      undoing('b', { continueOnError: true }, () => raise('no')),
      undoing('c', {}, () => raise('fatal')),
    ]);
    const hook = new Ping();
    await failureOf(hooks.runHook(hook));
    expect(hook.log.join(', ')).toBe(
      'a, b, clean b, undo b: no, c, clean c, undo c: fatal, clean a, undo a: fatal',
    );
  });

  it('may be registered by another, or after the run', async () => {
    let context;
    const { hooks } = await boot([
      action('a', {}, (hook, given) => {
        context = given;
        context.onCleanup(() => context.onCleanup(() => hook.log.push('nested')));
      }),
    ]);
    const log = await logOf(hooks);
    context.onRollback(() => log.push('never'));
    context.onCleanup(() => log.push('late'));
    await failureOf(hooks.runAround(new Ping(), () => raise('failed')));
    context.onRollback((error) => log.push(error));
    expect(log).toEqual(['nested', 'late', 'failed']);
  });

  it('of a nested run belong to that run alone', async () => {
    class Outer extends Array {}
    const { hooks } = await boot([undoing('inner')]);
    const inner = new Ping();
    hooks.on(Outer, () => hooks.runHook(inner).then(() => raise('outer failed')));
    await failureOf(hooks.runHook(Object.create(Outer.prototype)));
    expect(inner.log).toEqual(['inner', 'clean inner']);
  });
});
