import { AsyncLocalStorage } from 'node:async_hooks';
import { HookInterceptor } from 'nest-hooks';
import { action, boot, job, logOf, Ping } from '../support/app';
import { failureOf, gate, turn } from '../support/async';

@HookInterceptor()
class Bystander {
  interceptRun = (_, next) => next();
  interceptAction = (_, next) => next();
}

/** An app whose one action runs its own hook again through `nest`, up to `levels` deep. */
async function looping(nest, { levels = Infinity, options = {}, providers = [] as any[] } = {}) {
  const counts = { calls: 0, undone: 0 };
  const handle = (_, context) => {
    context.onRollback(() => counts.undone++);
    return ++counts.calls < levels ? nest(app.hooks, context) : undefined;
  };
  const app = await boot([action('save', {}, handle), ...providers], options);
  return { ...app, counts };
}

const afterAwait = (hooks) => Promise.resolve().then(() => hooks.runHook(new Ping()));

describe('a hook that runs itself', () => {
  it.each([[[]], [[Bystander]]])(
    'fails at about 10,000 levels, shows the loop and rolls back: %p',
    async (providers) => {
      const { hooks, counts } = await looping(afterAwait, { providers });
      expect(await failureOf(logOf(hooks))).toMatchObject({
        code: 'HOOKS_MAX_DEPTH',
        message: expect.stringContaining('(10000): `Ping` → `save` → `Ping`.'),
      });
      expect(counts).toEqual({ calls: 10_500, undone: 10_500 });
    },
  );

  it('through a cleanup is stopped too', async () => {
    const { hooks, reported } = await looping((hooks, { onCleanup }) =>
      onCleanup(() => afterAwait(hooks)),
    );
    await logOf(hooks);
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_MAX_DEPTH' } }]);
  });

  it('may go deeper with maxDepth: Infinity', async () => {
    const options = { maxDepth: Infinity };
    const { hooks, counts } = await looping(afterAwait, { levels: 25_000, options });
    await logOf(hooks);
    expect(counts).toEqual({ calls: 25_000, undone: 0 });
  });

  describe.each([
    ['returns the run', (hooks) => hooks.runHook(new Ping())],
    ['awaits the run', async (hooks) => void (await hooks.runHook(new Ping()))],
    ['uses runHookSync', (hooks) => hooks.runHookSync(new Ping())],
    ['uses collect', (hooks) => hooks.collect(new Ping())],
  ])('with no await first, from an action that %s,', (_, nest) => {
    it.each([
      [{}, []],
      [{ maxDepth: 300 }, [Bystander, class Second extends Bystander {}]],
      [{ maxDepth: Infinity }, []],
    ])('fails by name before the stack is full: %p', async (options, providers) => {
      const { hooks, counts } = await looping(nest, { options, providers });
      expect(await failureOf(logOf(hooks))).toMatchObject({
        code: 'HOOKS_MAX_DEPTH',
        message: expect.stringContaining('`Ping`'),
      });
      expect(counts.undone).toBe(counts.calls);
    });
  });
});

describe('no loop', () => {
  it('is seen in 30,000 overlapping runs', async () => {
    const release = gate();
    const { hooks } = await boot([action('a', {}, () => release)]);
    const runs = Array.from({ length: 30_000 }, () => hooks.runHook(new Ping()));
    release.open();
    expect(await Promise.all(runs)).toHaveLength(30_000);
  });

  it('is seen in a poller that starts its next run before the last has ended', async () => {
    class Busy {}
    const [done, release] = [gate(), gate()];
    const rearm = async (hooks) => {
      await Promise.resolve();
      void afterAwait(hooks).catch(done.fail);
      if (counts.calls === 24_999) void turn().then(done.open);
    };
    const { hooks, counts } = await looping(rearm, { levels: 25_000 });
    hooks.on(Busy, () => release);
    const busy = Array.from({ length: 1000 }, () => hooks.runHook(new Busy()));
    await logOf(hooks);
    await done;
    release.open();
    await Promise.all(busy);
    expect(counts).toEqual({ calls: 25_000, undone: 0 });
  });

  it('is looked for in a burst of runs that only wait for their hand-off', async () => {
    const handle = jest.fn();
    const { hooks } = await boot([job('mail', {}, handle)]);
    const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
    await Promise.all(Array.from({ length: 600 }, () => hooks.runHook(new Ping())));
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(600);
    expect(run).not.toHaveBeenCalled();
  });

  it('is looked for in ordinary runs, however they end', async () => {
    const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
    for (const providers of [[], [Bystander]]) {
      const { hooks } = await boot([action('a', {}, async () => {}), ...providers]);
      for (let count = 0; count < 600; count++) {
        await logOf(hooks);
        await hooks.collect(new Ping());
        await failureOf(hooks.runAround(new Ping(), () => Promise.reject(0)));
        await failureOf(() => hooks.runHookSync(new Ping()));
        await failureOf(logOf(hooks, { signal: AbortSignal.abort() }));
      }
    }
    expect(run).not.toHaveBeenCalled();
  });
});
