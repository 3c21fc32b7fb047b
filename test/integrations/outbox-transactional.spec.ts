import { Snooze } from 'nest-hooks';
import { fromTypeOrm, HooksOutbox, HooksOutboxModule } from 'nest-hooks/outbox';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { boot, job, logs } from '../support/app';
import { gate, raise, until } from '../support/async';
import { createBackEnd } from './support/back-ends';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX, SHARED_PORTS, type Database } from './support/database';
import { insertRows, openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { HOST } from './support/servers';
import { ids, OrderPlacedHook } from './support/shop';

const AN_HOUR = 3_600_000;
const isOwnDeletion = (sql, handle) => handle && sql.startsWith('DELETE');
const isLookAtOwner = (sql) => sql.startsWith('SELECT owner FROM');

describe.each(DIALECTS)('a transactional job in the outbox, on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => {
    database = await createDatabase(dialect);
    await database.query('CREATE TABLE points (id VARCHAR(64))');
  });
  const points = async () =>
    (await database.query('SELECT id FROM points')).map(({ id }) => id as string).sort();

  /** An app whose job credits points, and then does `rest`. `begin` may set an isolation level. */
  async function open({
    rest,
    begin = ['BEGIN'],
    afterCommit,
    mail,
    outbox,
    ...options
  }: any = {}) {
    const client = await openClient(database);
    async function transaction(work) {
      const connection = await client.connect();
      try {
        for (const statement of begin) await connection.run(statement);
        await work(connection);
        await connection.run('COMMIT');
      } catch (error) {
        await connection.run('ROLLBACK').catch(() => {});
        throw error;
      } finally {
        connection.release();
      }
      afterCommit?.();
    }
    const handle = async (id, context) => {
      await context.transaction.run(`INSERT INTO points VALUES ('${id}')`);
      await rest?.(id, context);
    };
    return openApp(database, {
      ...options,
      client,
      handle,
      mail: { transactional: true, ...mail },
      outbox: { transaction, ...outbox },
    });
  }

  it('keeps the writes and the jobs of its one successful attempt, and of no other', async () => {
    class CreditedHook {}
    const thanked = jest.fn();
    let calls = 0;
    const { hooks, run, reported } = await open({
      mail: { retry: { attempts: 2 } },
      providers: [job('thank', { on: [CreditedHook] }, thanked)],
      rest: async () => {
        await hooks.runHook(new CreditedHook());
        if (++calls === 1) throw new Snooze(0);
        if (calls === 2) throw new Error('The first attempt fails.');
      },
    });
    await run('a');
    await untilEmpty(database);
    expect([await points(), calls, thanked.mock.calls.length, reported]).toEqual([['a'], 3, 1, []]);
  });

  it('does not run again if the answer to its COMMIT is lost', async () => {
    const { hooks, run, mailed } = await open({
      mail: { retry: { attempts: 3 } },
      afterCommit: () => raise(new Error('connection lost')),
    });
    await run('a');
    await hooks.drain();
    expect([await points(), mailed, await database.rows()]).toEqual([['a'], ['a'], 0]);
  });

  it('keeps its row if the action has ended the transaction behind its back', async () => {
    const { hooks, run, reported } = await open({
      rest: (_, { transaction }) => transaction.run('ROLLBACK'),
    });
    await run('a');
    await hooks.drain();
    expect([await points(), reported.length]).toEqual([[], 1]);
    expect(await rowsOf(database)).toMatchObject([
      { failure: expect.stringContaining('has ended before') },
    ]);
  });

  it('is never claimed ahead, even behind quick jobs of its queue', async () => {
    await insertRows(database, ids('quick', 100), { action: 'quick', available_at: 1 });
    await insertRows(database, ids('credit', 10), { available_at: 2 });
    const release = gate();
    const { hooks, mailed } = await open({
      providers: [job('quick', { on: [OrderPlacedHook] })],
      root: { defer: { concurrency: 1 } },
      rest: () => release,
    });
    await until(() => mailed.length === 1);
    expect((await rowsOf(database)).filter(({ available_at }) => available_at === 2)).toHaveLength(
      9,
    );
    release.open();
    await hooks.drain();
    expect(await points()).toEqual(ids('credit', 10));
  });

  // SQLite has one writer, so there no app can do anything beside a job's transaction.
  if (dialect === 'sqlite') return;

  it('has one lease, of its timeout plus `lease`, which is not renewed', async () => {
    const release = gate();
    const { run, mailed } = await open({
      mail: { timeout: AN_HOUR },
      outbox: { lease: 300 },
      rest: () => release,
    });
    await run('a');
    await until(() => mailed.length > 0);
    const [before] = await rowsOf(database);
    await pause(400);
    expect(await rowsOf(database)).toEqual([before]);
    expect(before.available_at).toBeGreaterThan(Date.now() + AN_HOUR - 60_000);
    release.open();
    await untilEmpty(database);
    expect([await points(), logs.warn]).toEqual([['a'], []]);
  });

  describe.each(['READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE'])('under %s', (level) => {
    const begin =
      dialect === 'postgres'
        ? [`BEGIN ISOLATION LEVEL ${level}`]
        : [`SET TRANSACTION ISOLATION LEVEL ${level}`, 'BEGIN'];

    it('commits nothing once another app has taken its row', async () => {
      const [paused, resume, finish] = [gate(), gate(), gate()];
      const intercept = (sql, send) =>
        isLookAtOwner(sql) ? (paused.open(), resume.then(send)) : send();
      const first = await open({ begin, intercept });
      await first.run('a');
      await paused;
      await database.query(`UPDATE ${OUTBOX} SET available_at = 0, written_by = NULL`);
      const second = await open({ begin, rest: () => finish });
      await until(() => second.mailed.length > 0);

      resume.open();
      await first.hooks.drain();
      expect([await points(), await database.rows()]).toEqual([[], 1]);
      finish.open();
      await untilEmpty(database);
      expect([await points(), first.reported, second.reported]).toEqual([['a'], [], []]);
      expect(logs.warn).toEqual([expect.stringContaining('Its row was taken over')]);
    });

    it('runs many unrelated jobs side by side, each with one effect', async () => {
      await insertRows(database, ids('order', 60));
      const apps = [await open({ begin }), await open({ begin })];
      await untilEmpty(database);
      expect(await points()).toEqual(ids('order', 60).sort());
      expect(apps.flatMap(({ reported }) => reported)).toEqual([]);
    });
  });

  it('holds up no other app if it pauses past its lease between the deletion and the commit', async () => {
    const [paused, resume] = [gate(), gate()];
    const intercept = async (sql, send, handle) => {
      const result = await send();
      if (isOwnDeletion(sql, handle)) await (paused.open(), resume);
      return result;
    };
    const root = { defer: { concurrency: 1 } };
    const first = await open({ intercept, root, mail: { timeout: 700 }, outbox: { lease: 600 } });
    await first.run('a');
    await paused;
    await until(async () => (await rowsOf(database))[0].available_at < Date.now() - 10);

    const second = await open({ root });
    await second.run('b');
    await until(async () => (await points()).length > 0);
    expect(await points()).toEqual(['b']);
    resume.open();
    await untilEmpty(database);
    expect(await points()).toEqual(['a', 'b']);
  });
});

describe.each(DIALECTS)('in front of BullMQ, on %s', (dialect) => {
  it('ordered and transactional jobs stay in the table, for an app with a worker', async () => {
    const database = await createDatabase(dialect);
    const { queueName, isIdle } = await createBackEnd('on BullMQ');
    const ran: string[] = [];
    const on = [OrderPlacedHook];
    const open = async (worker: boolean) => {
      const actions = [
        job('plain', { on }, ({ id }) => void ran.push(`plain ${id}`)),
        job(
          'ordered',
          { on, ordered: { key: () => 'key' } },
          ({ id }) => void ran.push(`ordered ${id}`),
        ),
        job('credit', { on, transactional: true }, ({ id }, { transaction }) =>
          transaction.query(`INSERT INTO orders VALUES ('${id}')`),
        ),
        job('later', { on, transactional: true, delay: AN_HOUR }),
      ];
      const connection = { host: HOST, port: SHARED_PORTS.redis };
      return boot(actions, {}, [
        HooksOutboxModule.forRoot({ ...fromTypeOrm(await database.connect()), pollInterval: 20 }),
        HooksBullMqModule.forRoot({ connection, queueName, worker }),
      ]);
    };

    const web = await open(false);
    for (const id of ['a', 'b']) await web.hooks.runHook(new OrderPlacedHook(id));
    await web.hooks.drain();
    expect(await web.app.get(HooksOutbox).stats()).toMatchObject({ waiting: 4, delayed: 2 });
    expect([ran, await isIdle()]).toEqual([[], false]);
    await web.app.close();

    const worker = await open(true);
    await until(async () => ran.length === 4 && (await database.rows()) === 2);
    expect(ran.filter((text) => text.startsWith('ordered'))).toEqual(['ordered a', 'ordered b']);
    expect([await database.orders(), worker.reported]).toEqual([['a', 'b'], []]);
  });
});
