import { outboxSchema } from 'nest-hooks/outbox';
import { job, logs } from '../support/app';
import { gate, never, raise, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX, type Database } from './support/database';
import { insertRows, openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { ids, OrderPlacedHook } from './support/shop';

const AN_HOUR = 3_600_000;
const isClaim = (sql) => sql.includes('SET crashes =');
/** Each claim starts with this, even one that finds nothing. */
const isLookForRows = (sql) => sql.includes('AS crash_count');

class ExportHook {}

/** Notes the relay's statements, with their parameters. */
function recorder(database: Database) {
  const statements: { sql: string; params: unknown[] }[] = [];
  const open = async (options) => {
    const client = await openClient(database);
    const query = (sql, params, handle) => {
      statements.push({ sql, params });
      return client.query(sql, params, handle);
    };
    return openApp(database, { ...options, client, outbox: { ...options.outbox, query } });
  };
  const matching = (test) => statements.filter(({ sql }) => test(sql));
  return { open, matching };
}

describe.each(DIALECTS)('the relay under load, on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));
  const owned = async () => (await rowsOf(database)).filter(({ owner }) => owner);

  describe.each([1, 2])('with a table of version %i', (version) => {
    beforeEach(async () => void (version === 1 && (await database.query(outboxSchema(dialect)))));

    it('claims quick jobs ahead, in order, and never has more than 1,000', async () => {
      const orders = ids('order', 1500);
      await insertRows(database, orders);
      const { open, matching } = recorder(database);
      const counts: Promise<any>[] = [];
      const count = `SELECT COUNT(*) AS n FROM ${OUTBOX} WHERE owner IS NOT NULL`;
      const handle = (id) => void (id.endsWith('00') && counts.push(database.query(count)));
      const { mailed } = await open({ handle });
      await untilEmpty(database);

      const most = Math.max(...(await Promise.all(counts)).map(([{ n }]) => Number(n)));
      expect([...new Set(mailed)].toSorted()).toEqual(orders.toSorted());
      expect([mailed.length, mailed.slice(0, 10)]).toEqual([1500, orders.slice(0, 10)]);
      expect(most).toBeGreaterThan(10);
      expect(most).toBeLessThanOrEqual(1000);
      expect(matching(isClaim).length).toBeLessThan(1500 / 10);
    });

    it('saves failures with different waits and errors in shared statements', async () => {
      const schedule = '{"queue":"default","attempts":2}';
      const rowIds = await insertRows(database, ids('order', 200), { schedule });
      const [allStarted, { open, matching }] = [gate(), recorder(database)];
      const { mailed } = await open({
        mail: { retry: { attempts: 2, delay: AN_HOUR, jitter: 1 } },
        handle: (id) => allStarted.then(() => raise(new Error(`No mail for ${id}`))),
        root: { defer: { concurrency: 200 } },
      });
      await until(() => mailed.length === 200);
      // With no wait near 0, no job is due again.
      jest.spyOn(Math, 'random').mockImplementation(
        (
          (at) => () =>
            0.5 + (at++ % 400) / 1000
        )(0),
      );
      allStarted.open();
      await until(async () => (await owned()).length === 0);

      const rows = await database.query(`SELECT * FROM ${OUTBOX} ORDER BY seq`);
      expect(rows.map(({ id, attempts_made }) => [id, attempts_made])).toEqual(
        rowIds.map((id) => [id, 1]),
      );
      expect(new Set(rows.map(({ available_at }) => String(available_at))).size).toBeGreaterThan(
        100,
      );
      expect(rows.map(({ last_error }) => last_error)).toEqual(
        ids('order', 200).map((id) => (version === 2 ? `No mail for ${id}` : undefined)),
      );
      expect(matching((sql) => sql.includes('SET owner = NULL')).length).toBeLessThan(10);
    });
  });

  it('gives slow jobs that follow quick ones back, in their place, for other apps', async () => {
    await insertRows(database, [...ids('quick', 200), ...ids('slow', 40)], { available_at: 5000 });
    const release = gate();
    const options = {
      handle: (id) => (id.startsWith('slow') ? release : undefined),
      root: { defer: { concurrency: 4 } },
    };
    const first = await openApp(database, options);
    const slowOf = ({ mailed }): string[] => mailed.filter((id) => id.startsWith('slow'));
    await until(() => slowOf(first).length === 4);
    await until(async () => (await database.rows()) === 40 && (await owned()).length === 4);
    const waiting = (await rowsOf(database)).slice(4);
    expect(waiting.filter((row) => row.available_at > 5000 || row.crashes > 0)).toEqual([]);

    const second = await openApp(database, options);
    await until(() => second.mailed.length === 4);
    expect(second.mailed).toEqual(ids('slow', 8).slice(4));
    release.open();
    await untilEmpty(database);
    expect([...slowOf(first), ...slowOf(second)].toSorted()).toEqual(ids('slow', 40).toSorted());
  });

  it('runs a row that becomes due ahead of a backlog without waiting for a poll', async () => {
    await insertRows(database, ids('order', 1500));
    let inserted: Promise<unknown> | undefined;
    const intercept = async (sql, send) => {
      if (isLookForRows(sql) && mailed?.length > 500) {
        await (inserted ??= insertRows(database, ['early'], { available_at: 0 }));
      }
      return send();
    };
    let mailed;
    ({ mailed } = await openApp(database, { intercept, outbox: { pollInterval: AN_HOUR } }));
    await untilEmpty(database);
    expect([mailed.length, mailed.includes('early')]).toEqual([1501, true]);
  });

  it('releases the rows that it has claimed ahead at a shutdown', async () => {
    await insertRows(database, [...ids('quick', 200), ...ids('slow', 40)]);
    const release = gate();
    const { app, mailed } = await openApp(database, {
      handle: (id) => (id.startsWith('slow') ? release : undefined),
      root: { defer: { concurrency: 4 } },
    });
    await until(() => mailed.length === 204);
    const closed = app.close();
    await until(async () => (await owned()).length === 4);
    release.open();
    await closed;
    expect([mailed.length, await database.rows(), await owned()]).toEqual([204, 36, []]);
  });

  it('never claims a row ahead that has been in a crash', async () => {
    await insertRows(database, ids('quick', 200), { available_at: 1 });
    await insertRows(database, ids('crashed', 20), { available_at: 2, crashes: 1 });
    const release = gate();
    const { hooks, mailed } = await openApp(database, {
      handle: (id) => (id.startsWith('crashed') ? release : undefined),
      root: { defer: { concurrency: 4 } },
    });
    await until(() => mailed.length === 204);
    // A row that was claimed and released has another `available_at`.
    const untouched = (await rowsOf(database)).filter(({ available_at }) => available_at === 2);
    expect(untouched).toHaveLength(16);
    release.open();
    await hooks.drain();
    expect(mailed).toHaveLength(220);
  });

  it('does not ask an idle queue again while another works', async () => {
    await insertRows(database, ids('order', 300));
    const { open, matching } = recorder(database);
    await open({
      mail: { queue: 'mails' },
      providers: [job('export', { on: [ExportHook] })],
      root: { defer: { queues: { mails: { concurrency: 2 } } } },
    });
    await untilEmpty(database);
    expect(matching(isLookForRows).filter(({ params }) => params.includes('export'))).toEqual([]);
  });

  it("reads none of another service's rows, in a claim, a poll or drain()", async () => {
    await insertRows(database, ids('theirs', 3000), { action: 'theirs', available_at: 0 });
    await insertRows(database, ids('later', 3000), { available_at: Date.now() + AN_HOUR });
    await database.query(dialect === 'mysql' ? `ANALYZE TABLE ${OUTBOX}` : `ANALYZE ${OUTBOX}`);
    const { open, matching } = recorder(database);
    const { hooks, save, client, mailed } = await open({});
    await save('ours');
    await hooks.drain();
    const kinds = ['AS crash_count', 'AS action_number', 'AS due_for', 'AS answer'];
    await until(() => kinds.every((kind) => matching((sql) => sql.includes(kind)).length > 0));

    for (const kind of kinds) {
      const { sql, params } = matching((text) => text.includes(kind)).at(-1)!;
      expect([kind, await readsFewRows(client, dialect, sql, params)]).toEqual([kind, true]);
    }
    expect(mailed).toEqual(['ours']);
  });

  it("runs a suspect's last try alone, so that a healthy job outlives the ones that crash", async () => {
    const events: string[] = [];
    const gates = { before: gate(), suspect: gate() };
    const note = async (id) => {
      events.push(`start ${id}`);
      await gates[id];
      events.push(`end ${id}`);
    };
    const { open, matching } = recorder(database);
    const { hooks, save } = await open({
      handle: note,
      providers: [job('export', { on: [ExportHook], queue: 'exports' }, () => note('export'))],
      root: { defer: { queues: { exports: {} } } },
    });
    const twoPolls = async () => {
      const polls = () => matching((sql) => sql.includes('AS due_for')).length;
      const before = polls();
      await until(() => polls() > before + 2);
    };
    await save('before');
    await until(() => events.length === 1);
    await insertRows(database, ['suspect'], { owner: 'dead', crashes: 3 });
    await twoPolls();
    await hooks.runHook(new ExportHook());
    await twoPolls();
    // It is not claimed yet, so a crash of the running job would not count against it.
    expect((await rowsOf(database))[1]).toMatchObject({ owner: 'dead', crashes: 3 });

    gates.before.open();
    await until(() => events.includes('start suspect'));
    await twoPolls();
    gates.suspect.open();
    await untilEmpty(database);
    expect(events).toEqual(
      ['before', 'suspect', 'export'].flatMap((id) => [`start ${id}`, `end ${id}`]),
    );
  });

  it('goes on after a claim that is never answered, and blames no job for it', async () => {
    await insertRows(database, ['a']);
    let claims = 0;
    const intercept = (sql, send) => (isClaim(sql) && ++claims === 1 ? send().then(never) : send());
    const finish = gate();
    const options = { intercept, handle: () => finish, outbox: { lease: 3000 } };
    const { mailed } = await openApp(database, options);
    await until(() => mailed.length > 0);
    expect(await rowsOf(database)).toMatchObject([{ crashes: 0 }]);
    finish.open();
    await untilEmpty(database);
    expect([mailed, logs.warn]).toEqual([['a'], [expect.stringContaining('has waited 1500 ms')]]);
  });

  it('leaves a delayed row due once SQL has made it so, whoever has written it', async () => {
    const dueAt = Date.now() + AN_HOUR;
    const schedule = JSON.stringify({ queue: 'default', dueAt });
    await insertRows(database, ['earlier release'], { schedule, available_at: dueAt });
    const { save, mailed } = await openApp(database, { mail: { delay: AN_HOUR } });
    await save('this release');
    await database.query(`UPDATE ${OUTBOX} SET available_at = 0`);
    await untilEmpty(database);
    expect(mailed).toEqual(['earlier release', 'this release']);
  });

  if (dialect === 'sqlite') return;

  it("ends a delay by the database's clock, though the writer's is ahead", async () => {
    const writer = await openApp(database, { mail: { delay: 50 }, outbox: { relay: false } });
    const now = Date.now.bind(Date);
    const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() + AN_HOUR);
    await writer.hooks.runHook(new OrderPlacedHook('a'));
    clock.mockRestore();
    const { mailed } = await openApp(database);
    await untilEmpty(database);
    expect(mailed).toEqual(['a']);
  });

  it('claims past the due rows that a transaction has locked', async () => {
    const locked = await insertRows(database, ids('locked', 3), {
      available_at: 0,
      owner: 'paused',
    });
    await insertRows(database, ids('free', 3));
    const { client } = await openApp(database, { outbox: { relay: false } });
    await client.transaction(async (handle) => {
      for (const id of locked) await handle.run(`DELETE FROM ${OUTBOX} WHERE id = '${id}'`);
      const { mailed } = await openApp(database, { root: { defer: { concurrency: 2 } } });
      await until(async () => (await database.rows()) === 3);
      expect([mailed, logs.warn, logs.error]).toEqual([ids('free', 3), [], []]);
    });
  });
});

/** Asks the database what the statement reads. */
async function readsFewRows(client, dialect, sql, params): Promise<boolean> {
  if (dialect === 'postgres') {
    const plan = JSON.stringify(
      await client.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${sql}`, params),
    );
    const counts = [...plan.matchAll(/"(?:Actual Rows|Rows Removed by Filter)":(\d+)/g)];
    return counts.length > 0 && counts.every(([, count]) => Number(count) < 100);
  }
  if (dialect === 'mysql') {
    return client.transaction(async (handle) => {
      const reads = async () => {
        const rows = await handle.run("SHOW SESSION STATUS LIKE 'Handler_read%'");
        return rows.reduce((sum, { Value }) => sum + Number(Value), 0);
      };
      const before = await reads();
      await handle.run(sql, params);
      return (await reads()) - before < 1000;
    });
  }
  // SQLite counts nothing, but names each index and the columns that it searches by.
  const plan = await client.query(`EXPLAIN QUERY PLAN ${sql}`, params);
  const isWide = ({ detail }) =>
    detail.startsWith(`SCAN ${OUTBOX}`) || /\((available_at<\?|action=\?)\)/.test(detail);
  return !plan.some(isWide);
}

// The claim of the other databases passes over the rows that its app has.
it('on PostgreSQL, an app does not send an outcome again once it has claimed its row again', async () => {
  const attempts: number[] = [];
  let saves = 0;
  const database = await createDatabase('postgres');
  await insertRows(database, ['a'], { schedule: '{"queue":"default","attempts":3}' });
  await openApp(database, {
    mail: { retry: { attempts: 3 } },
    handle: (_, { attempt }) => attempts.push(attempt) < 3 && raise(new Error('no')),
    // The first outcome takes effect, but seems to fail until there is a second.
    async intercept(sql, send) {
      if (!sql.includes('SET owner = NULL') || attempts.length !== 1) return send();
      if (saves++ === 0) await send();
      throw new Error('The answer is lost.');
    },
  });
  await untilEmpty(database);
  expect(attempts).toEqual([1, 2, 3]);
});
