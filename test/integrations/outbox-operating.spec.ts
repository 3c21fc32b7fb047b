import { Inject } from '@nestjs/common';
import { HooksOutbox } from 'nest-hooks/outbox';
import { moduleOf } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { createDatabase, DIALECTS, OUTBOX, type Database } from './support/database';
import { insertRows, openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { ids } from './support/shop';

const AN_HOUR = 3_600_000;
const FAILED = { available_at: null, failure: 'no route' };

describe.each(DIALECTS)('HooksOutbox on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));
  const openOperator = (options = {}) =>
    openApp(database, { outbox: { relay: false }, ...options });

  it('counts the rows of each state and the lag, without reading a job', async () => {
    const statements: string[] = [];
    const { outbox } = await openOperator({
      intercept: (sql, send) => (statements.push(sql), send()),
    });
    expect(await outbox.stats()).toEqual({
      waiting: 0,
      delayed: 0,
      blocked: 0,
      running: 0,
      failed: 0,
      lagMs: 0,
    });
    await insertRows(database, ['retried with SQL'], { available_at: 0 });
    await insertRows(database, ids('delayed', 2), { available_at: Date.now() + AN_HOUR });
    expect(await outbox.stats()).toMatchObject({ waiting: 1, lagMs: 0 });

    await insertRows(database, ids('running', 3), {
      owner: 'app',
      available_at: Date.now() + AN_HOUR,
    });
    await insertRows(database, ids('failed', 4), FAILED);
    await insertRows(database, ids('due', 3), {
      action: 'other',
      available_at: Date.now() - AN_HOUR,
    });
    await insertRows(database, ['expired'], { owner: 'dead' });
    statements.length = 0;
    const { lagMs, ...counts } = await outbox.stats();
    expect(counts).toEqual({ waiting: 5, delayed: 2, blocked: 0, running: 3, failed: 4 });
    expect(Math.floor(lagMs / AN_HOUR)).toBe(1);
    expect(statements).toEqual([expect.not.stringMatching(/\bjob\b/)]);
  });

  it('lists failed rows in pages, oldest first', async () => {
    const mails = await insertRows(database, ids('mail', 120), FAILED);
    const [odd] = await insertRows(database, ['odd'], { ...FAILED, action: 'Mail? $1' });
    await insertRows(database, ['waiting']);
    const { outbox } = await openOperator();
    const page = await outbox.failed();
    expect(page).toEqual(
      mails.slice(0, 100).map((id) => ({ id, action: 'mail', failure: 'no route' })),
    );
    const idsIn = async (options) => (await outbox.failed(options)).map(({ id }) => id);
    expect(await idsIn({ after: page.at(-1)!.id })).toEqual([...mails.slice(100), odd]);
    expect(await idsIn({ action: 'mail', after: mails[0], limit: 2 })).toEqual(mails.slice(1, 3));
    expect([await idsIn({ action: 'Mail? $1' }), await idsIn({ action: 'MAIL' })]).toEqual([
      [odd],
      [],
    ]);
  });

  it('retries a failed job at once, with all its attempts and its jobId', async () => {
    const calls: unknown[] = [];
    const cause = new Error('refused', { cause: 'port 25 is closed' });
    const { hooks, outbox, run } = await openApp(database, {
      mail: { retry: { attempts: 2 } },
      handle: (_, { attempt, jobId }) => {
        if (calls.push([attempt, jobId]) < 4) throw new Error('no mail', { cause });
      },
      outbox: { pollInterval: AN_HOUR },
    });
    await run('a');
    await hooks.drain();
    const [{ id, failure }] = await outbox.failed();
    expect(failure).toBe('no mail Caused by: refused Caused by: port 25 is closed');
    expect(await outbox.retry({ id })).toBe(1);
    await untilEmpty(database);
    expect(calls).toEqual([1, 2, 1, 2].map((attempt) => [attempt, id]));
  });

  it.each(['retry', 'purge'])(
    '%s takes failed rows only, by id, by action or all',
    async (method) => {
      const [first] = await insertRows(database, ids('mail', 1200), FAILED);
      await insertRows(database, ids('bill', 2), { ...FAILED, action: 'bill' });
      const [waiting] = await insertRows(database, ['waiting']);
      const { outbox } = await openOperator();
      const filters = [
        { id: waiting },
        { id: first, action: 'bill' },
        { id: first },
        { action: 'bill' },
        undefined,
        {},
      ];
      const counts: number[] = [];
      for (const filter of filters) counts.push(await outbox[method](filter));
      expect(counts).toEqual([0, 0, 1, 2, 1199, 0]);
      expect(await outbox.stats()).toMatchObject({
        failed: 0,
        waiting: method === 'retry' ? 1203 : 1,
      });
    },
  );

  it('refuses bad arguments, and changes nothing', async () => {
    await insertRows(database, ['a'], FAILED);
    const before = await rowsOf(database);
    const { outbox } = await openOperator();
    for (const [method, argument, message] of [
      ['purge', { id: undefined }, '`id` is undefined'],
      ['retry', { action: undefined }, '`action` is undefined'],
      ['failed', { action: undefined }, '`action` is undefined'],
      ['purge', { ids: ['a'] }, 'there is no option `ids`'],
      ['purge', 'an-id', 'must be an object, not a string'],
      ['retry', null, 'must be an object, not null'],
      ['retry', { id: 7 }, '`id` must be a non-empty string'],
      ['cancel', {}, 'an empty filter would take every job'],
      ['runNow', undefined, 'must be an object, not undefined'],
      ['cancel', { action: 'mail', key: undefined }, '`key` is undefined'],
      ['cancel', { key: 'a' }, 'Give `action` beside `key`'],
      ['list', { action: 'mail', key: 7 }, '`key` must be a string'],
      ['list', { state: 'done' }, "`state` must be 'waiting'"],
      ['list', { after: 'an-id' }, '`after` must be the last row of the page before'],
      ['failed', { limit: 0 }, '`limit` must be a whole number'],
      ['failed', { after: 'gone' }, '`after` is the id of no row'],
    ] as const) {
      expect(await failureOf(outbox[method](argument as any))).toMatchObject({
        code: 'HOOKS_INVALID_OPTION',
        message: expect.stringContaining(message),
      });
    }
    expect(await rowsOf(database)).toEqual(before);
  });

  it('is injected in any module, and names a missing table', async () => {
    class Admin {
      constructor(@Inject(HooksOutbox) readonly outbox: HooksOutbox) {}
    }
    const { app } = await openOperator({
      imports: [moduleOf('AdminModule', { providers: [Admin] })],
    });
    await database.query(`DROP TABLE ${OUTBOX}`);
    expect((await failureOf(app.get(Admin).outbox.stats())).message).toContain(
      `\`${OUTBOX}\` is missing`,
    );
  });

  it('with relay: false an app only writes, and waits for no row', async () => {
    const web = await openOperator({ outbox: { relay: false, pollInterval: 1 }, handle: raise });
    await web.save('a');
    await web.hooks.drain();
    await pause(50);
    await web.app.close();
    expect([web.mailed, await rowsOf(database)]).toMatchObject([[], [{ owner: null }]]);
    const worker = await openApp(database);
    await until(() => worker.mailed.length > 0);
  });
});
