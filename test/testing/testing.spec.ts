import { HookContext } from 'nest-hooks';
import { HookRecorder, TestHookContext } from 'nest-hooks/testing';
import { action, boot, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';

describe('TestHookContext', () => {
  function used() {
    const context = new TestHookContext();
    const log: unknown[] = [];
    const { onRollback, onCleanup } = context;
    onRollback((error) => log.push(error));
    onCleanup(() => turn().then(() => log.push('clean')));
    return { context, log };
  }

  it('is a HookContext that shows whether it was stopped', () => {
    const context = new TestHookContext();
    expect(context).toBeInstanceOf(HookContext);
    expect([context.attempt, context.signal.aborted, context.stopped]).toEqual([1, false, false]);
    const { stop } = context;
    stop();
    expect(context.stopped).toBe(true);
    const given = { signal: AbortSignal.abort(), attempt: 3 };
    expect(new TestHookContext(given)).toMatchObject(given);
  });

  it('plays the stack as a failed run does, once', async () => {
    const { context, log } = used();
    await context.rollback('why');
    await context.rollback('again');
    expect(log).toEqual(['clean', 'why']);
  });

  it('plays only the cleanups as a successful run does', async () => {
    const { context, log } = used();
    await context.cleanup();
    expect(log).toEqual(['clean']);
  });

  it('refuses what a real run would', () => {
    expect(() => new TestHookContext().onRollback(undefined as any)).toThrow(
      'registered undefined',
    );
  });

  it('plays every entry before it fails for those that threw', async () => {
    const { context, log } = used();
    context.onCleanup(() => raise('one'));
    await expect(context.rollback()).rejects.toBe('one');
    expect(log).toEqual(['clean', expect.any(Error)]);

    for (const error of ['a', 'b']) context.onCleanup(() => raise(error));
    expect((await failureOf(context.cleanup())).errors).toEqual(['b', 'a']);
  });
});

describe('HookRecorder', () => {
  it('notes the hooks of every way to run, failed ones too, while the actions still run', async () => {
    class Other {}
    const { app, hooks } = await boot([HookRecorder, action('a')]);
    const recorder: HookRecorder = app.get(HookRecorder);
    const first = hooks.runHookSync(new Ping());
    await hooks.collect(new Other());
    await failureOf(hooks.runAround(new Ping(), () => raise('no')));

    expect(recorder.hooks).toStrictEqual([first, new Other(), first]);
    expect(recorder.of(Ping).map(({ log }) => log)).toEqual([['a'], ['a']]);
    expect(() => recorder.of(undefined as any)).toThrow('expected a hook class');
    recorder.clear();
    expect(recorder.hooks).toEqual([]);
  });
});
