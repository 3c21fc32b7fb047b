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

  it('is refused for purge() inside a transaction, which could undo it', async () => {
    const { app } = await start();
    const refusal = await db.transaction(() => failureOf(app.get(HooksOutbox).purge()));
    expect(refusal.message).toContain('End that transaction first');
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
    jest.advanceTimersByTime(30_000);
    answer.open();
    expect(logs.warn).toEqual([expect.stringContaining('has waited 30000 ms for its database')]);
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
      [expect.stringContaining('lost its outbox lease')],
    ]);
  });
});
