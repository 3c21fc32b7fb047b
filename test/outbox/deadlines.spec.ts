import { Snooze } from 'nest-hooks';
import { boot, job, logOf, logs } from '../support/app';
import { gate, never } from '../support/async';
import { sqlite } from './sqlite';

const DEADLINE = 15_000;
const isClaim = (sql) => sql.includes('SET crashes');

afterEach(() => jest.useRealTimers());

/** An app whose statements go through `send`, on a clock that the test moves. */
async function start(send, handle: any = jest.fn()) {
  const db = sqlite();
  let isArmed = false;
  const query = async (sql, params) => {
    const run = async () => db.all(sql, params);
    return isArmed ? send(sql, run) : run();
  };
  jest.useFakeTimers({ doNotFake: ['setImmediate', 'clearImmediate', 'nextTick'] });
  const { hooks } = await boot([job('mail', {}, handle)], {}, [db.outbox({ query })]);
  isArmed = true;
  await logOf(hooks);
  const pass = async (ms) => {
    for (let left = ms; left > 0; left -= 500) {
      await new Promise(setImmediate);
      await jest.advanceTimersByTimeAsync(500);
    }
  };
  return { db, hooks, handle, pass };
}

describe('statements of the relay that get no answer', () => {
  it('are sent again ever more seldom, so that they do not fill the pool', async () => {
    const answered = gate();
    let claims = 0;
    const { db, handle, pass } = await start((sql, run) =>
      isClaim(sql) ? (claims++, answered.then(run)) : run(),
    );
    await pass(20 * DEADLINE);
    expect([claims, handle.mock.calls.length]).toEqual([4, 0]);

    answered.open();
    await pass(3000);
    expect([handle.mock.calls.length, db.rows()]).toEqual([1, []]);
  });

  it('do no harm if they reach the database late', async () => {
    const late = gate();
    let isFirstRetry = true;
    const finish = gate();
    const handle = jest.fn().mockRejectedValueOnce(new Snooze(0)).mockReturnValue(finish);
    const { db, pass } = await start((sql, run) => {
      if (!sql.includes('SET owner = NULL') || !isFirstRetry) return run();
      isFirstRetry = false;
      return late.then(run);
    }, handle);
    await pass(DEADLINE + 2000);
    const [running] = db.rows();
    expect([handle.mock.calls.length, running.owner]).toEqual([2, expect.any(String)]);

    late.open();
    await pass(2000);
    expect(db.rows()).toMatchObject([{ owner: running.owner, crashes: 0 }]);
    finish.open();
    await pass(1000);
    expect([handle.mock.calls.length, db.rows()]).toEqual([2, []]);
  });

  it('hold up no claim if they only save an outcome', async () => {
    let deletions = 0;
    const { db, hooks, handle, pass } = await start((sql, run) =>
      sql.startsWith('DELETE') && ++deletions === 1 ? never() : run(),
    );
    await pass(1000);
    await logOf(hooks);
    await pass(1000);
    expect([handle.mock.calls.length, logs.warn]).toEqual([2, []]);

    await pass(DEADLINE);
    expect([handle.mock.calls.length, db.rows()]).toEqual([2, []]);
    expect(logs.warn).toEqual([expect.stringContaining(`has waited ${DEADLINE} ms`)]);
  });
});
