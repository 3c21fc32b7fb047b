import { HooksOutbox } from 'nest-hooks/outbox';
import { boot, job, logOf, logs } from '../support/app';
import { failureOf, gate, never, raise, until } from '../support/async';
import { sqlite } from './sqlite';

let db: ReturnType<typeof sqlite>;
beforeEach(() => void (db = sqlite()));
afterEach(() => jest.useRealTimers());

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function start(query = db.query, handle: any = jest.fn(), options = {}) {
  const outbox = db.outbox({ query, pollInterval: 20, requireTransaction: false, ...options });
  return { ...(await boot([job('mail', {}, handle)], {}, [outbox])), handle };
}

describe('a write outside any transaction, on one connection', () => {
  it("waits for another request's transaction, which is then rolled back", async () => {
    const { hooks, handle } = await start();
    await hooks.unitOfWork(async () => {
      await logOf(hooks);
      void failureOf(db.transaction(() => pause(100).then(raise)));
    });
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(1);
  });

  it('is made again if a transaction has begun just ahead of it, and is rolled back', async () => {
    let isFirst = true;
    const { hooks, handle } = await start((sql, params) => {
      if (sql.startsWith('INSERT') && isFirst) {
        isFirst = false;
        void failureOf(db.transaction(() => pause(50).then(raise)));
      }
      return db.query(sql, params);
    });
    await logOf(hooks);
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(1);
  });

  it('is not made again if its job has run while it waited for a later transaction', async () => {
    let looks = 0;
    const { hooks, handle } = await start(async (sql, params) => {
      const isLookForRow = sql.startsWith('SELECT id FROM') && sql.includes('WHERE id IN');
      if (isLookForRow && ++looks === 1) await until(() => db.rows().length === 0);
      return db.query(sql, params);
    });
    await logOf(hooks);
    await hooks.drain();
    expect([looks, handle.mock.calls.length]).toEqual([1, 1]);
  });

  it.each([
    ['purge', 'DELETE', 0],
    ['retry', 'UPDATE', 1],
  ])('%s() is repeated if a transaction has undone it', async (method, verb, jobs) => {
    let isArmed = false;
    const { app, hooks, handle } = await start((sql, params) => {
      if (isArmed && sql.startsWith(verb)) {
        isArmed = false;
        void failureOf(db.transaction(() => pause(50).then(raise)));
      }
      return db.query(sql, params);
    }, jest.fn().mockRejectedValueOnce(new Error()));
    await logOf(hooks);
    await hooks.drain();
    handle.mockClear();
    isArmed = true;

    expect(await app.get(HooksOutbox)[method]()).toBe(1);

    await hooks.drain();
    expect([db.rows(), handle.mock.calls.length]).toEqual([[], jobs]);
  });

  it('is refused for purge() inside a transaction, which could undo it', async () => {
    const { app } = await start();
    const refusal = await db.transaction(() => failureOf(app.get(HooksOutbox).purge()));
    expect(refusal.message).toContain('End that transaction first');
  });
});

describe('a pool of one, whose connection the caller holds', () => {
  /** Its `query` ignores the third argument, and so waits for the transaction's end. */
  async function startOnPool(options) {
    let isFree: Promise<unknown> = Promise.resolve();
    const query = (sql, params) => isFree.then(() => db.query(sql, params));
    const started = await start(query, jest.fn(), options);
    await started.hooks.drain();
    const transaction = (work) => {
      const ended = gate();
      isFree = ended;
      return db.transaction(work).finally(() => ended.open());
    };
    return { ...started, transaction };
  }

  it('refuses a run whose `query` misses the transaction', async () => {
    const { hooks, transaction } = await startOnPool({ requireTransaction: true });
    const error = await failureOf(transaction(() => logOf(hooks, { transaction: {} })));
    expect(error).toMatchObject({ code: 'HOOKS_NO_TRANSACTION' });
  });

  it('gives up on purge()', async () => {
    const { app, transaction } = await startOnPool({});
    const refusal = await transaction(() => failureOf(app.get(HooksOutbox).purge()));
    expect(refusal.message).toContain('End that transaction first');
  });
});

describe('a hook that cannot be stored, with no unit', () => {
  async function startWithLimit(options = {}) {
    const defer = { maxPayloadBytes: 1, handOffErrors: 'report' as const };
    return boot([job('mail')], { defer }, [db.outbox(options)]);
  }

  it('fails its run in an ambient transaction, so that the save is not committed', async () => {
    const { hooks, reported } = await startWithLimit();
    const error = await failureOf(db.transaction(() => logOf(hooks)));
    expect([error.code, reported]).toEqual(['HOOKS_LIMIT', []]);
  });

  it('fails its run if a transaction is required', async () => {
    const { hooks } = await startWithLimit({ requireTransaction: true });
    expect(await failureOf(logOf(hooks))).toMatchObject({ code: 'HOOKS_LIMIT' });
  });

  it('is only reported if there is no transaction to fail', async () => {
    const { hooks, reported } = await startWithLimit();
    await logOf(hooks);
    expect(reported).toHaveLength(1);
  });
});

it('a transaction of null is no transaction', async () => {
  const { hooks, handle } = await start(db.query, jest.fn(), { requireTransaction: undefined });
  const run = () => logOf(hooks, { transaction: null });
  await db.transaction(() => failureOf(hooks.unitOfWork(() => run().then(raise))));
  await run();
  await hooks.drain();
  expect([handle.mock.calls.length, logs.warn]).toEqual([1, []]);
});

describe("a job's failure", () => {
  it('is saved as ASCII if the database refuses its characters', async () => {
    const query = (sql, params) =>
      params.some((value) => String(value).includes('漢'))
        ? raise('no such character')
        : db.query(sql, params);
    const { hooks } = await start(query, () => raise(new Error('no 漢')));
    await logOf(hooks);
    await hooks.drain();
    expect(db.rows()).toMatchObject([{ failure: 'no \\u6f22' }]);
  });

  it('is not logged by way of an ORM that quotes its parameters', async () => {
    const query = (sql, params) =>
      sql.includes('failure = ?') ? raise(new Error(`params: ${params}`)) : db.query(sql, params);
    const { hooks } = await start(query, () => raise(new Error('no', { cause: 'secret' })));
    await logOf(hooks);
    await until(() => logs.error.length > 0);
    expect(logs.error.join()).not.toContain('secret');
  });
});

describe('a statement that never comes back', () => {
  it('is warned of, if it holds up the relay', async () => {
    const [reached, answer] = [gate(), gate()];
    const { hooks } = await start(
      async (sql, params) => {
        if (sql.includes('SET crashes')) await (reached.open(), answer);
        return db.query(sql, params);
      },
      jest.fn(),
      { pollInterval: 600_000 },
    );
    await hooks.drain();
    jest.useFakeTimers({ doNotFake: ['setImmediate', 'clearImmediate', 'performance', 'Date'] });
    await logOf(hooks);
    await reached;
    await jest.advanceTimersByTimeAsync(15_100);
    answer.open();
    expect(logs.warn).toEqual([expect.stringContaining('has waited 15000 ms for its database')]);
  });

  it('costs one job its lease, and not the jobs after it', async () => {
    let renewals = 0;
    const query = (sql, params) =>
      sql.includes('SET available_at') && ++renewals === 1 ? never() : db.query(sql, params);
    const finish = gate();
    const { hooks } = await start(query, () => finish, { lease: 300 });
    await logOf(hooks);
    await until(() => renewals > 1);
    finish.open();
    await hooks.drain();
    expect([db.rows(), logs.warn]).toEqual([
      [],
      [
        expect.stringContaining('lost its outbox lease'),
        expect.stringContaining('has waited 1000 ms'),
      ],
    ]);
  });
});
