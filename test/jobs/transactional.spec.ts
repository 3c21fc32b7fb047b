import { formatHooks, HookInterceptor, Snooze } from 'nest-hooks';
import { sqlite } from '../outbox/sqlite';
import { action, boot, job, logOf, logs, Ping } from '../support/app';
import { gate, never, raise, turn, until, whenAborted } from '../support/async';

class Next {}

const conflict = () => Object.assign(new Error('could not serialize access'), { code: '40001' });

/** An app whose one job writes a row through its transaction, and then calls `work`. */
async function start(work, options = {}, { providers = [], ...root }: any = {}) {
  const db = sqlite();
  db.all('CREATE TABLE points (attempt INTEGER)');
  const events: string[] = [];
  const beforeCommit = jest.fn();
  const transaction = (call) =>
    db
      .transaction(() => call(db).then(beforeCommit))
      .then(
        () => events.push('commit'),
        (error) => (events.push('rollback'), raise(error)),
      );
  const handle = jest.fn(async (hook, context) => {
    context.onRollback(() => events.push('undone'));
    context.onCleanup(() => events.push('cleaned'));
    context.transaction.all('INSERT INTO points VALUES (?)', [context.attempt]);
    return work(hook, context);
  });
  const credit = job('credit', { transactional: true, ...options }, handle);
  const app = await boot([credit, ...providers], { database: { transaction }, ...root });
  const points = () => db.all('SELECT attempt FROM points').map(({ attempt }) => attempt);
  const runJob = () => logOf(app.hooks).then(() => app.hooks.drain());
  return { ...app, db, events, handle, beforeCommit, points, runJob };
}

const ROLLED_BACK = ['rollback', 'cleaned', 'undone'];
const COMMITTED = ['commit', 'cleaned'];

describe('a transactional job in memory', () => {
  it('keeps only the writes, the jobs and the after-commit actions of the attempt that commits', async () => {
    const errors = ['no', new Snooze(0)];
    const seen: unknown[] = [];
    const note =
      (name) =>
      (_, { transaction }) =>
        void seen.push([name, transaction]);
    const work = async () => {
      await hooks.runHook(new Next());
      if (errors.length > 0) throw errors.shift();
    };
    const providers = [
      action('inline', { on: [Next] }, note('inline')),
      action('after', { on: [Next], afterCommit: true }, note('after')),
      job('later', { on: [Next] }, note('later')),
    ];
    const { hooks, db, events, reported, points, runJob } = await start(
      work,
      { retry: { attempts: 2 } },
      { providers },
    );
    await runJob();
    expect([points(), reported]).toEqual([[2], []]);
    expect(events).toEqual([...ROLLED_BACK, ...ROLLED_BACK, ...COMMITTED]);
    expect(seen).toEqual([
      ...Array.from({ length: 3 }, () => ['inline', db]),
      ['after', undefined],
      ['later', undefined],
    ]);
  });

  it('is rolled back and fails if its commit does', async () => {
    const { events, reported, beforeCommit, points, runJob } = await start(() => {});
    beforeCommit.mockRejectedValue('disk full');
    await runJob();
    expect([points(), events]).toEqual([[], ROLLED_BACK]);
    expect(reported).toMatchObject([{ action: 'credit', error: 'disk full' }]);
  });

  it('runs again after a conflict, on a fresh copy and with no attempt counted', async () => {
    const copies: number[] = [];
    const work = ({ log }) => copies.push(log.push('dirty')) === 1 && raise(conflict());
    const { events, reported, beforeCommit, points, runJob } = await start(work);
    beforeCommit.mockRejectedValueOnce(conflict());
    await runJob();
    expect([points(), copies, reported]).toEqual([[1], [1, 1, 1], []]);
    expect(events).toEqual([...ROLLED_BACK, ...ROLLED_BACK, ...COMMITTED]);
  });

  it('counts an attempt after 20 conflicts', async () => {
    const random = jest.spyOn(Math, 'random').mockReturnValue(0);
    const work = (_, { attempt }) => attempt === 1 && raise(conflict());
    const { handle, points, runJob } = await start(work, { retry: { attempts: 2 } });
    await runJob().finally(() => random.mockRestore());
    expect([points(), handle.mock.calls.length]).toEqual([[2], 21]);
  });

  it('is rolled back at its timeout, even if an interceptor would hide that', async () => {
    @HookInterceptor()
    class Lenient {
      interceptAction = (_, next) => next().catch(() => {});
    }
    const signals: AbortSignal[] = [];
    const work = (_, { signal }) => (signals.push(signal), never());
    const { reported, points, runJob } = await start(
      work,
      { timeout: 50, retry: { attempts: 2 } },
      { providers: [Lenient] },
    );
    await runJob();
    expect(points()).toEqual([]);
    expect(signals.map(({ reason }) => reason.code)).toEqual(['HOOKS_TIMEOUT', 'HOOKS_TIMEOUT']);
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_TIMEOUT', timeout: 50 } }]);
  });

  it('has 30 s by default, for all the transactions of an attempt', async () => {
    const pause = () => new Promise((resolve) => setTimeout(resolve, 20_000));
    const handle = jest.fn(() => pause().then(() => raise(conflict())));
    const database = { transaction: (work) => work({}) };
    const { hooks, reported } = await boot([job('job', { transactional: true }, handle)], {
      database,
    });
    expect(formatHooks(hooks.describe())).toContain('[timeout 30000 ms, deferred, transactional]');
    jest.useFakeTimers();
    try {
      await logOf(hooks);
      await jest.advanceTimersByTimeAsync(29_990);
      expect([handle.mock.calls.length, reported]).toEqual([2, []]);
      await jest.advanceTimersByTimeAsync(20);
      expect(reported).toMatchObject([{ error: { code: 'HOOKS_TIMEOUT', timeout: 30_000 } }]);
    } finally {
      jest.useRealTimers();
    }
  });

  it('does not time out in what follows its commit', async () => {
    const slow = () => new Promise((resolve) => setTimeout(resolve, 300));
    const providers = [action('after', { on: [Next], afterCommit: true }, slow)];
    const { hooks, reported, points, runJob } = await start(
      () => hooks.runHook(new Next()),
      { timeout: 250 },
      { providers },
    );
    await runJob();
    expect([points(), reported]).toEqual([[1], []]);
  });

  it('is done, and reports it, if a job of its own cannot be handed off after the commit', async () => {
    const { hooks, reported, points, runJob } = await start(
      () => hooks.runHook(new Next()),
      { retry: { attempts: 3 } },
      { providers: [job('later', { on: [Next] })], defer: { maxPending: 1 } },
    );
    await runJob();
    expect(points()).toEqual([1]);
    expect(reported).toMatchObject([{ action: 'credit', error: { code: 'HOOKS_HAND_OFF' } }]);
  });

  it('fails if it leaves a run going', async () => {
    const waiting = action('waits', { on: [Next] }, (_, { signal }) => whenAborted(signal));
    const { hooks, reported, points, runJob } = await start(
      () => void hooks.runHook(new Next()).catch(() => {}),
      {},
      { providers: [waiting] },
    );
    await runJob();
    expect(points()).toEqual([]);
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_ABANDONED' } }]);
  });

  it('is rolled back when a shutdown aborts it, even if it does not listen', async () => {
    const started = gate();
    const work = () => (started.open(), never());
    const { app, hooks, events, reported, points } = await start(
      work,
      { timeout: 2000 },
      { defer: { drainTimeout: 0 } },
    );
    await logOf(hooks);
    await started;
    await app.close();
    expect([points(), events]).toEqual([[], ROLLED_BACK]);
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_SHUTDOWN' } }]);
  });

  it('can be ordered too', async () => {
    const order: unknown[] = [];
    const { hooks, points } = await start(({ log }) => turn().then(() => order.push(...log)), {
      ordered: { key: () => '' },
    });
    for (const at of [1, 2, 3]) await hooks.runHook(Object.assign(new Ping(), { log: [at] }));
    await until(() => order.length === 3);
    await hooks.drain();
    expect([order, points(), logs.warn]).toEqual([[1, 2, 3], [1, 1, 1], []]);
  });

  it('needs a database, at the boot and in on()', async () => {
    const cure = /`transactional` needs a way to open a transaction.* set `database`/;
    await expect(boot([job('job', { transactional: true })])).rejects.toThrow(cure);
    const { hooks } = await boot();
    const options = { name: 'job', defer: true, transactional: true };
    expect(() => hooks.on(Ping, String, options)).toThrow(cure);
  });
});
