import { outboxSchema } from 'nest-hooks/outbox';
import { job } from '../support/app';
import { failureOf, gate, raise, until } from '../support/async';
import { createBackEnd } from './support/back-ends';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX, type Database } from './support/database';
import { insertRows, openApp, untilEmpty } from './support/outbox-app';
import { ids, OrderPlacedHook } from './support/shop';

const AN_HOUR = 3_600_000;
/** The order `a-1` has the key `a`. */
const key = ({ id }) => id.split('-')[0];
const orderOf = (row) => row.job.payload.json.id;

describe.each(DIALECTS)('finding a job on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));
  /** It never polls in time, so what starts has been woken. */
  const open = (options = {}) =>
    openApp(database, { outbox: { pollInterval: AN_HOUR }, ...options });

  it('lists each state, with the error of a back-off and the attempts of a failure', async () => {
    const slow = gate();
    const { outbox, save, hooks } = await open({
      mail: {
        ordered: { key },
        retry: { attempts: 3, delay: AN_HOUR, when: ({ message }) => message !== 'fatal' },
      },
      handle: (id) =>
        id === 'slow' ? slow : raise(new Error(id === 'fatal' ? id : 'Łódź is down')),
    });
    for (const id of ['retried-1', 'retried-2', 'fatal', 'slow']) await save(id);
    await insertRows(database, ['other'], { action: 'other' });
    const states = ['delayed', 'blocked', 'failed', 'running', 'waiting'] as const;
    await until(
      async () => (await outbox.list()).map(({ state }) => state).join() === states.join(),
    );

    const rows = await outbox.list();
    expect(rows.map(orderOf)).toEqual(['retried-1', 'retried-2', 'fatal', 'slow', 'other']);
    const aDate = expect.any(Date);
    expect(rows).toMatchObject([
      { action: 'mail', attemptsMade: 1, dueAt: aDate, error: 'Łódź is down' },
      { action: 'mail', attemptsMade: 0, dueAt: aDate, error: null },
      { action: 'mail', attemptsMade: 1, dueAt: null, error: 'fatal' },
      { action: 'mail', attemptsMade: 0, dueAt: null, error: null },
      { action: 'other', attemptsMade: 0, dueAt: aDate, error: null },
    ]);
    const hoursAhead = ({ dueAt }) => Math.abs(Math.round((dueAt - Date.now()) / AN_HOUR));
    expect(rows.slice(0, 2).map(hoursAhead)).toEqual([1, 0]);
    for (const [at, state] of states.entries()) {
      expect((await outbox.list({ state })).map(({ id }) => id)).toEqual([rows[at].id]);
    }
    expect(await outbox.list({ action: 'mail', key: 'retried' })).toEqual(rows.slice(0, 2));
    expect(await outbox.list({ action: 'mail', key: 'RETRIED' })).toEqual([]);
    expect(await outbox.stats()).toMatchObject(
      Object.fromEntries(states.map((state) => [state, 1])),
    );

    await outbox.cancel({ action: 'other' });
    expect(await outbox.stats()).toMatchObject({ blocked: 1, lagMs: 0 });
    expect(await outbox.cancel({ action: 'mail' })).toBe(3);
    slow.open();
    await hooks.drain();
    expect(await outbox.list()).toEqual([]);
  });

  it('pages on after a row that has gone, also through JSON, and shows a damaged job', async () => {
    const written = await insertRows(database, ids('mail', 102));
    await database.query(`UPDATE ${OUTBOX} SET job = 'torn' WHERE id = '${written[101]}'`);
    const { outbox } = await open({ outbox: { relay: false } });
    const page = await outbox.list();
    expect(page.map(({ id }) => id)).toEqual(written.slice(0, 100));
    expect(await outbox.cancel({ id: written[99] })).toBe(1);
    const after = JSON.parse(JSON.stringify(page.at(-1)));
    expect(await outbox.list({ after })).toMatchObject([{ id: written[100] }, { job: 'torn' }]);
    expect(await outbox.list({ after, limit: 1 })).toHaveLength(1);
  });

  it('runs delayed jobs now, in their order, and no others', async () => {
    const { outbox, save, mailed, hooks } = await open({
      mail: { ordered: { key }, delay: ({ id }) => (id === 'a-2' ? 0 : AN_HOUR) },
    });
    for (const id of ['a-1', 'a-2', 'a-3', 'b-1']) await save(id);
    await until(async () => (await outbox.stats()).blocked! > 0);
    expect(await outbox.runNow({ action: 'mail', key: 'a' })).toBe(2);
    await until(() => mailed.length === 3);
    await hooks.drain();
    expect(mailed).toEqual(['a-1', 'a-2', 'a-3']);
    expect(await outbox.runNow({ id: (await outbox.list())[0].id })).toBe(1);
    await untilEmpty(database);
  });

  it('ends a back-off, and keeps the count of attempts', async () => {
    const attempts: number[] = [];
    const { outbox, save } = await open({
      mail: { retry: { attempts: 2, delay: AN_HOUR } },
      handle: (_, { attempt }) => attempts.push(attempt) === 1 && raise(new Error('down')),
    });
    await save('a');
    await until(async () => (await outbox.stats()).delayed === 1);
    expect(await outbox.runNow({ action: 'mail' })).toBe(1);
    await untilEmpty(database);
    expect(attempts).toEqual([1, 2]);
  });

  it.each(['retry', 'purge', 'cancel'])(
    'lets a key go on at once after %s of its failed job',
    async (method) => {
      const { outbox, save, mailed } = await open({
        mail: { ordered: { key } },
        handle: () => mailed.length === 1 && raise(new Error('down')),
      });
      for (const id of ['a-1', 'a-2']) await save(id);
      await until(
        async () => (await outbox.list()).map(({ state }) => state).join() === 'failed,blocked',
      );
      expect(await outbox[method]({ id: (await outbox.failed())[0].id })).toBe(1);
      await untilEmpty(database);
      expect(mailed).toEqual(method === 'retry' ? ['a-1', 'a-1', 'a-2'] : ['a-1', 'a-2']);
    },
  );

  it('counts as cancelled exactly the jobs that never run, beside a busy relay', async () => {
    const client = await openClient(database);
    const { outbox } = await open({ client, outbox: { relay: false } });
    await insertRows(database, ids('mail', 1500));
    const { mailed } = await open({
      client,
      handle: () => new Promise((resolve) => setTimeout(resolve, 2)),
    });
    const cancelled = await outbox.cancel({ action: 'mail' });
    await untilEmpty(database);
    expect(cancelled + mailed.length).toBe(1500);
  });

  it('can cancel again after a fault, and the job does not run meanwhile', async () => {
    let isDown = false;
    const { outbox, save } = await open({
      mail: { ordered: { key }, delay: AN_HOUR },
      intercept: (sql, send) =>
        isDown && sql.startsWith('DELETE') ? raise(new Error('down')) : send(),
    });
    await save('a');
    isDown = true;
    await expect(outbox.cancel({ action: 'mail' })).rejects.toThrow('down');
    expect(await outbox.list()).toMatchObject([
      { state: 'failed', error: expect.stringContaining('Cancel it again') },
    ]);
    isDown = false;
    expect([await outbox.cancel({ action: 'mail' }), await database.rows()]).toEqual([1, 0]);
  });

  it('cancels a row whose lease has run out, and a long key whose first job is running', async () => {
    await insertRows(database, ['orphan'], { action: 'other', owner: 'dead' });
    const slow = gate();
    const { outbox, run, client, mailed } = await open({
      mail: { ordered: { key } },
      handle: () => slow,
    });
    await client.transaction(async (transaction) => {
      await run('a-first', transaction);
      await Promise.all(ids('a', 600).map((id) => run(id, transaction)));
    });
    await until(async () => (await outbox.stats()).blocked === 600);
    expect(await outbox.cancel({ action: 'other' })).toBe(1);
    expect(await outbox.cancel({ action: 'mail', key: 'a' })).toBe(600);
    slow.open();
    await untilEmpty(database);
    expect(mailed).toEqual(['a-first']);
  });

  it.each([
    ['cancel', 'UPDATE', []],
    ['cancel', 'DELETE', []],
    ['runNow', 'UPDATE', ['waiting']],
  ])('on one connection, %s outlasts a rollback around its %s', async (method, verb, states) => {
    const client = await openClient(database, { oneConnection: true });
    let isInTheWay = false;
    const { outbox } = await open({
      client,
      outbox: { relay: false },
      async intercept(sql, send) {
        if (!isInTheWay || !sql.startsWith(verb)) return send();
        isInTheWay = false;
        await client.query('BEGIN');
        return send().finally(() => client.query('ROLLBACK'));
      },
    });
    await insertRows(database, ['a'], { available_at: Date.now() + AN_HOUR });
    isInTheWay = true;
    expect([await outbox[method]({ action: 'mail' }), isInTheWay]).toEqual([1, false]);
    expect((await outbox.list()).map(({ state }) => state)).toEqual(states);
  });

  it('in front of BullMQ, finds and runs the ordered jobs, and sees none that Redis has', async () => {
    const { imports, isIdle } = await createBackEnd('on BullMQ');
    const { outbox, save, mailed } = await open({
      mail: { ordered: { key }, delay: AN_HOUR },
      providers: [job('bill', { on: [OrderPlacedHook], delay: AN_HOUR }, raise)],
      imports: imports(),
    });
    await save('a');
    await until(async () => (await database.rows()) === 1);
    expect(await outbox.list()).toMatchObject([{ action: 'mail', state: 'delayed' }]);
    expect([await outbox.cancel({ action: 'bill' }), await isIdle()]).toEqual([0, false]);
    expect(await outbox.runNow({ action: 'mail', key: 'a' })).toBe(1);
    await untilEmpty(database);
    expect(mailed).toEqual(['a']);
  });

  it('finds a debounced job by its key, on a table of version 1 too', async () => {
    await database.query(outboxSchema(dialect));
    const { outbox, save, mailed } = await open({ mail: { debounce: { key, wait: AN_HOUR } } });
    for (const id of ['a-1', 'b-1']) await save(id);
    expect(await outbox.list({ action: 'mail', key: 'b' })).toMatchObject([
      { state: 'delayed', error: null },
    ]);
    expect(await outbox.cancel({ action: 'mail', key: 'a' })).toBe(1);
    expect(await outbox.runNow({ action: 'mail', key: 'b' })).toBe(1);
    await untilEmpty(database);
    expect(mailed).toEqual(['b-1']);
  });

  if (dialect !== 'sqlite') {
    it("cancels outside the caller's transaction", async () => {
      const { outbox, save, client } = await open({ mail: { delay: AN_HOUR } });
      await save('a');
      const cancelAndFail = () => outbox.cancel({ action: 'mail' }).then(raise);
      expect(await failureOf(client.transaction(cancelAndFail, true))).toBe(1);
      expect(await database.rows()).toBe(0);
    });
  }
});
