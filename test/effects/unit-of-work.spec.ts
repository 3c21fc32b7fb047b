import { HookHandOffError, HookInterceptor, HooksService } from 'nest-hooks';
import { of } from 'rxjs';
import { action, boot, job, logOf, logs, Ping } from '../support/app';
import { failureOf, gate, raise, turn } from '../support/async';

async function start(options = {}, providers: any[] = []) {
  const events: string[] = [];
  const hold = action('hold', {}, ({ log: [id] }, { onRollback, onCleanup }) => {
    onRollback(() => events.push(`undo ${id}`));
    onCleanup(() => events.push(`clean ${id}`));
  });
  const mail = job('mail', {}, ({ log }) => void events.push(`mail ${log.join()}`));
  const app = await boot([hold, mail, ...providers], options);
  const ping = (id) => Object.assign(new Ping(), { log: [id] });
  const all = () => app.hooks.drain().then(() => events.join(', '));
  return { ...app, events, ping, all, run: (id) => app.hooks.runHook(ping(id)) };
}

describe('a unit of work', () => {
  it('hands off in order once it resolves, with each hook as its run left it', async () => {
    const { hooks, events, run, all } = await start();
    const result = await hooks.unitOfWork(async () => {
      (await run(1)).log.push('later');
      await run(2);
      await hooks.drain();
      events.push('commit');
      return of('saved');
    });
    expect([result, await all()]).toEqual(['saved', 'clean 1, clean 2, commit, mail 1, mail 2']);
  });

  it('rolls back last first when it rejects, runHookSync included, and sends nothing', async () => {
    const { hooks, ping, run, all } = await start();
    const work = async () => (
      await run(1),
      hooks.runHookSync(ping(2), { skip: 'mail' }),
      raise('no')
    );
    expect(await failureOf(hooks.unitOfWork(work))).toBe('no');
    expect(await all()).toBe('clean 1, clean 2, undo 2, undo 1');
  });

  it('fails and rolls back a run whose hook cannot be copied', async () => {
    const { hooks, run, all } = await start({ defer: { handOffErrors: 'report' } });
    const error = await hooks.unitOfWork(() => failureOf(run({ toString: () => 'x' })));
    expect(error).toMatchObject({
      code: 'HOOKS_UNSERIALIZABLE',
      message: expect.stringContaining(
        '`mail` cannot be deferred on `Ping`. `hook.log[0].toString`',
      ),
    });
    expect(await all()).toBe('clean x, undo x');
  });

  it('has its result in the error of a failed hand-off, which undoes nothing', async () => {
    const { hooks, run, all } = await start({ defer: { maxPending: 1 } });
    const error = await failureOf(
      hooks.unitOfWork(async () => (await run(1), await run(2), 'saved')),
    );
    expect(error).toBeInstanceOf(HookHandOffError);
    expect([error.result, error.actions, await all()]).toEqual([
      'saved',
      ['mail'],
      'clean 1, clean 2, mail 1',
    ]);
  });

  it.each([
    ['fails', raise, 'HOOKS_ABANDONED', 'clean 1, undo 1, clean 2, mail 2'],
    ['succeeds', () => {}, 'saved', 'clean 1, clean 2, mail 1, mail 2'],
  ])(
    'that %s is outlived by one run, and followed by another',
    async (_, end: any, outcome, events) => {
      const { hooks, ping, run, all } = await start();
      const later = gate();
      let runs!: Promise<unknown[]>;
      await hooks
        .unitOfWork(() => {
          const straggler = hooks.runAround(ping(1), () => later).catch(({ code }) => code);
          runs = Promise.all([straggler, straggler.then(() => run(2))]);
          end();
        })
        .catch(() => {});
      later.open('saved');
      expect((await runs)[0]).toBe(outcome);
      expect((await all()).split(', ').toSorted()).toEqual(events.split(', ').toSorted());
    },
  );

  it('may be opened by an interceptor, or around one', async () => {
    let commit = (): unknown => raise('commit failed');
    @HookInterceptor()
    class Transaction {
      constructor(private readonly hooks: HooksService) {}
      interceptRun = (_, next) => this.hooks.unitOfWork(() => next().then(commit));
    }
    const { hooks, run, all } = await start({}, [Transaction]);
    await failureOf(run(1));
    commit = () => 'committed';
    await failureOf(hooks.unitOfWork(() => run(2).then(raise)));
    await run(3);
    expect(await all()).toBe('clean 1, undo 1, clean 2, undo 2, clean 3, mail 3');
  });

  it('undoes the run whose interceptor opened it, even if that hides its failure', async () => {
    @HookInterceptor()
    class Lenient {
      constructor(private readonly hooks: HooksService) {}
      interceptRun = (_, next) =>
        this.hooks.unitOfWork(() => next().then(raise)).catch(() => 'fallback');
    }
    @HookInterceptor()
    class Inner {
      interceptRun = (_, next) => next();
    }
    const { run, all } = await start({}, [Lenient, Inner]);
    expect([await run(1), await all()]).toEqual(['fallback', 'clean 1, undo 1']);
  });

  it('takes a run that has outlived its savepoint, with the hook as that run left it', async () => {
    const { hooks, ping, all } = await start();
    await hooks.unitOfWork(async () => {
      const [hook, end] = [ping(1), gate()];
      const { run } = await hooks.unitOfWork(() => ({ run: hooks.runAround(hook, () => end) }));
      end.open();
      await run;
      hook.log.push('later');
    });
    expect(await all()).toBe('clean 1, mail 1');
  });

  it('keeps apart from one that overlaps it', async () => {
    const { hooks, run, all } = await start();
    const unit = (id, end) =>
      hooks.unitOfWork(() =>
        turn()
          .then(() => run(id))
          .then(turn)
          .then(end),
      );
    await Promise.allSettled([unit(1, raise), unit(2, () => {})]);
    expect(await all()).toBe('clean 1, clean 2, undo 1, mail 2');
  });

  it("gives a once action's call back when it fails", async () => {
    const handle = jest.fn();
    const { hooks } = await boot([job('once', { once: true }, handle)]);
    await failureOf(hooks.unitOfWork(() => logOf(hooks).then(raise)));
    await logOf(hooks);
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(1);
  });

  it('refuses bad input, and works in a provider factory', async () => {
    const useFactory = (hooks) => hooks.unitOfWork(() => 7);
    const { app, hooks } = await boot([{ provide: 'x', inject: [HooksService], useFactory }]);
    expect(app.get('x')).toBe(7);
    await expect(hooks.unitOfWork(turn() as any)).rejects.toThrow('Pass it; do not call it');
    await expect(hooks.unitOfWork(turn, { nested: true } as any)).rejects.toThrow(
      'no option `nested`',
    );
  });
});

it("handOffErrors: 'report' gives the caller its result, and onError the error", async () => {
  const { hooks, ping, reported } = await start({ defer: { handOffErrors: 'report' } });
  expect(await hooks.runAround(ping({ toString: () => 'x' }), () => 'saved')).toBe('saved');
  expect(reported).toMatchObject([{ action: 'mail', error: { code: 'HOOKS_HAND_OFF' } }]);
});

it('a transaction option that nothing can follow is warned of once', async () => {
  const { hooks } = await boot([job('mail')]);
  await hooks.unitOfWork(() => logOf(hooks, { transaction: {} }));
  expect(logs.warn).toEqual([]);
  for (const transaction of [{}, {}]) await logOf(hooks, { transaction });
  expect(logs.warn).toEqual([expect.stringContaining('import `HooksOutboxModule`')]);
});
