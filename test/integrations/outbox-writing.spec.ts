import { HookHandOffError, HookInterceptor } from 'nest-hooks';
import { action, logs } from '../support/app';
import { failureOf, gate, raise, until } from '../support/async';
import { createBackEnd, setUps } from './support/back-ends';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX } from './support/database';
import { openApp, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { ids, OrderPlacedHook } from './support/shop';

const SERVERS = ['postgres', 'mysql'] as const;
const NO_SAVEPOINT = expect.stringContaining('has failed without a savepoint');
const isWrite = (sql) => sql.includes('INSERT INTO');

describe.each(setUps())('the commit decides, on %s, %s', (dialect, backEnd) => {
  async function start(options = {}) {
    const database = await createDatabase(dialect);
    const queue = await createBackEnd(backEnd);
    const app = await openApp(database, { imports: queue.imports(), ...options });
    async function mails() {
      await untilEmpty(database);
      await until(queue.isIdle);
      await app.hooks.drain();
      return app.mailed.toSorted();
    }
    return { ...app, database, mails };
  }

  it.each([
    ['by hand', false],
    ['ambient', true],
  ])(
    'a unit that throws after the commit of a transaction %s keeps its job',
    async (_, ambient) => {
      const { hooks, client, run, mails } = await start({ outbox: { pollInterval: 60_000 } });
      const work = async () => {
        await client.transaction((handle) => run('a', ambient ? undefined : handle), ambient);
        raise('after the commit');
      };
      expect(await failureOf(hooks.unitOfWork(work))).toBe('after the commit');
      expect([await mails(), logs.warn, logs.error]).toEqual([['a'], [], []]);
    },
  );

  it('a lost answer to COMMIT keeps the job', async () => {
    const { hooks, save, mails } = await start();
    const commitUnheard = (handle) => handle.run('COMMIT').then(() => raise('connection lost'));
    await failureOf(hooks.unitOfWork(() => save('a', commitUnheard)));
    expect(await mails()).toEqual(['a']);
  });

  it('a failed savepoint unit takes its rows back, in a transaction that goes on', async () => {
    const { hooks, run, save, mails } = await start();
    await hooks.unitOfWork(() =>
      save('kept', (handle) =>
        failureOf(hooks.unitOfWork(() => run('dropped', handle).then(raise))),
      ),
    );
    expect([await mails(), logs.warn, logs.error]).toEqual([['kept'], [NO_SAVEPOINT], []]);
  });

  it('a failed outermost unit takes its rows back from an ambient transaction', async () => {
    const { hooks, client, run, mails } = await start();
    await client.transaction(async () => {
      await failureOf(hooks.unitOfWork(() => run('dropped').then(raise)));
      await run('kept');
    }, true);
    expect(await mails()).toEqual(['kept']);
  });

  it('a unit with no transaction writes its rows at its end, in order', async () => {
    const outbox = { requireTransaction: false };
    const mail = { debounce: { key: () => 'same', wait: 300 } };
    const { hooks, run, database, mails } = await start({ outbox, mail });
    await failureOf(hooks.unitOfWork(() => run('failed').then(raise)));
    await hooks.unitOfWork(async () => {
      for (const id of ids('edit', 30)) await run(id);
      expect(await database.rows()).toBe(0);
    });
    expect([(await mails()).includes('edit-29'), logs.warn]).toEqual([true, []]);
    expect(await mails()).not.toContain('failed');
  });
});

describe.each(DIALECTS)('writing on %s', (dialect) => {
  const start = async (options?) => {
    const database = await createDatabase(dialect);
    return { ...(await openApp(database, options)), database };
  };

  it('never takes back committed rows through a later transaction of their connection', async () => {
    const database = await createDatabase(dialect);
    const client = await openClient(database, { size: 1 });
    const { hooks, save, run } = await openApp(database, { client, outbox: { relay: false } });
    const [begun, commit] = [gate(), gate()];
    let other: Promise<unknown>;
    await hooks.unitOfWork(() =>
      failureOf(
        hooks.unitOfWork(async () => {
          await save('a');
          other = client.transaction(async (handle) => {
            await hooks.unitOfWork(() => run('b', handle), { independent: true });
            begun.open();
            await commit;
          });
          await begun;
          raise('late');
        }),
      ),
    );
    commit.open();
    await other!;
    expect(await database.rows()).toBe(2);
  });

  it('sends nothing through a handle once the outermost unit has ended', async () => {
    let isOver = false;
    const late: string[] = [];
    const intercept = (sql, send, handle) => (handle && isOver && late.push(sql), send());
    const { hooks, save, database, mailed } = await start({ intercept });
    await failureOf(hooks.unitOfWork(() => save('a', raise).finally(() => (isOver = true))));
    await hooks.drain();
    expect([late, mailed, await database.rows()]).toEqual([[], [], 0]);
  });

  it('writes nothing for a run whose unit has already failed', async () => {
    const finish = gate();
    const writes = jest.fn();
    const { hooks, run } = await start({
      providers: [action('slow', { on: [OrderPlacedHook] }, () => finish)],
      intercept: (sql, send) => (isWrite(sql) && writes(), send()),
    });
    let late: Promise<unknown>;
    const work = () => {
      late = run('a');
      raise('failed');
    };
    await failureOf(hooks.unitOfWork(work));
    finish.open();
    expect((await failureOf(late!)).code).toBe('HOOKS_ABANDONED');
    expect(writes).not.toHaveBeenCalled();
  });

  it('writes nothing early for a run that an interceptor may still fail', async () => {
    @HookInterceptor()
    class Veto {
      interceptRun = (_, next) => next().then(() => pause(100).then(() => raise('no')));
    }
    const { hooks, run, mailed, database } = await start({ providers: [Veto] });
    await failureOf(run('a'));
    await hooks.drain();
    expect([mailed, await database.rows()]).toEqual([[], 0]);
  });

  it('fails the run if the write fails in a transaction, whatever handOffErrors says', async () => {
    const { client, run, reported } = await start({
      intercept: (sql, send) => (isWrite(sql) ? raise(new Error('disk full')) : send()),
      root: { defer: { handOffErrors: 'report' } },
    });
    expect(await failureOf(client.transaction(() => run('a'), true))).toMatchObject({
      code: 'HOOKS_QUEUE_UNAVAILABLE',
      cause: { message: 'disk full' },
    });
    expect(reported).toEqual([]);
    await run('outside');
    expect(reported).toMatchObject([{ error: expect.any(HookHandOffError) }]);
  });

  it('names a table that was dropped, and only the relay creates it again', async () => {
    const creators: unknown[] = [];
    const intercept = (sql, send, handle) => (
      sql.startsWith('CREATE') && creators.push(handle),
      send()
    );
    const outbox = { pollInterval: 60_000 };
    const { hooks, save, mailed, database } = await start({ intercept, outbox });
    await hooks.drain();
    await database.query(`DROP TABLE ${OUTBOX}`);
    expect((await failureOf(save('a'))).message).toContain(`table \`${OUTBOX}\` is missing`);
    await until(() => logs.warn.length > 0);
    await save('b');
    await hooks.drain();
    expect([await database.orders(), mailed]).toEqual([['b'], ['b']]);
    expect(creators).toEqual([undefined, undefined]);
    expect(logs.warn).toEqual([expect.stringContaining(`\`${OUTBOX}\` was dropped`)]);
  });

  it('only reports a dropped table under createTable: false', async () => {
    const { app, database } = await start();
    await app.close();
    await openApp(database, { outbox: { createTable: false } });
    await database.query(`DROP TABLE ${OUTBOX}`);
    await until(() => logs.error.length > 0);
    expect(logs.error).toEqual([expect.stringContaining(`table \`${OUTBOX}\` is missing`)]);
  });

  it('works with a query that gives rows only for a SELECT', async () => {
    const intercept = (sql, send) =>
      send().then((rows) => (sql.startsWith('SELECT') ? rows : undefined));
    const { hooks, run, save, mailed } = await start({ intercept });
    await hooks.unitOfWork(() =>
      save('a', (handle) => failureOf(hooks.unitOfWork(() => run('dropped', handle).then(raise)))),
    );
    await failureOf(save('b', raise));
    await run('c');
    await hooks.drain();
    // On MySQL, only `SHOW` tells one transaction from the next. In doubt, a job is kept.
    const warning = expect.stringContaining('give the rows of `SHOW` too');
    const expected =
      dialect === 'mysql' ? [['a', 'c', 'dropped'], [warning]] : [['a', 'c'], [NO_SAVEPOINT]];
    expect([mailed.toSorted(), logs.warn, logs.error]).toEqual([...expected, []]);
  });
});

describe.each(SERVERS)('writing on the server %s', (dialect) => {
  it("keeps to the table of the boot, whatever schema a tenant's transaction has", async () => {
    const database = await createDatabase(dialect);
    const { hooks, client, run, mailed } = await openApp(database);
    const tenant = `${database.name}_tenant`;
    await database.query(`CREATE SCHEMA ${tenant}`);
    const enter = dialect === 'postgres' ? `SET LOCAL search_path = ${tenant}` : `USE ${tenant}`;
    for (const id of ['no table there', 'a table there']) {
      await client.transaction((handle) => handle.run(enter).then(() => run(id, handle)));
      await database.query(
        `CREATE TABLE IF NOT EXISTS ${tenant}.${OUTBOX} AS SELECT * FROM ${OUTBOX} WHERE 1 = 0`,
      );
      await hooks.drain();
    }
    expect([mailed, logs.error]).toEqual([['no table there', 'a table there'], []]);
  });

  it('boots although onApplicationBootstrap has filled the pool with transactions', async () => {
    const database = await createDatabase(dialect);
    const client = await openClient(database, { size: 10 });
    const booted = gate();
    let saves: Promise<unknown>;
    const onApplicationBootstrap = () => {
      const save = (id) => client.transaction(async (handle) => (await booted).run(id, handle));
      saves = Promise.all(ids('order', 10).map(save));
    };
    const providers = [{ provide: 'seeder', useValue: { onApplicationBootstrap } }];
    const app = await openApp(database, { client, providers });
    booted.open(app);
    await saves!;
    await app.hooks.drain();
    expect(app.mailed.toSorted()).toEqual(ids('order', 10));
  });
});

describe('writing on postgres', () => {
  it("gives a serialisation failure to the caller as the driver's own error", async () => {
    const database = await createDatabase('postgres');
    const { client, run } = await openApp(database);
    const loser = client.transaction(async (first) => {
      const begin = (handle) =>
        handle
          .run('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE')
          .then(() => handle.run('SELECT * FROM orders'));
      await begin(first);
      await client.transaction(async (second) => {
        await begin(second);
        await first.run("INSERT INTO orders VALUES ('first')");
        await second.run("INSERT INTO orders VALUES ('second')");
      });
      await run('first', first);
      throw new Error('The write should have failed.');
    });
    expect(await failureOf(loser)).toMatchObject({ code: '40001', severity: 'ERROR' });
  });

  it('needs one statement in a transaction that has written, and two in one that has not', async () => {
    const statements: string[] = [];
    const intercept = (sql, send, handle) => (handle && statements.push(sql), send());
    const app = await openApp(await createDatabase('postgres'), { intercept });
    await app.hooks.unitOfWork(() => app.save('a'));
    expect(statements).toHaveLength(1);
    await app.client.transaction((handle) => app.run('b', handle));
    expect(statements).toHaveLength(3);
    await app.hooks.drain();
    expect([app.mailed, logs.warn]).toEqual([['a', 'b'], []]);
  });
});

describe('writing on mysql', () => {
  it("gives a lock fault to the caller as the driver's own error", async () => {
    const database = await createDatabase('mysql');
    const { client, save } = await openApp(database, {
      intercept: async (sql, send, handle: any) => {
        if (isWrite(sql)) await handle.run('SET innodb_lock_wait_timeout = 1');
        return send();
      },
    });
    await client.transaction(async (locker) => {
      await locker.run(`SELECT id FROM ${OUTBOX} FOR UPDATE`);
      expect(await failureOf(save('a'))).toMatchObject({ code: 'ER_LOCK_WAIT_TIMEOUT' });
    });
  });

  it('locks no gap for rows that a savepoint has removed, under SERIALIZABLE', async () => {
    const database = await createDatabase('mysql');
    const { hooks, client, run, save, mailed } = await openApp(database);
    const handle = await client.connect();
    await handle.run('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
    await handle.run('BEGIN');
    await hooks.unitOfWork(async () => {
      await handle.run('SAVEPOINT inner_work');
      const inner = async () => {
        await run('dropped', handle);
        raise(await handle.run('ROLLBACK TO inner_work'));
      };
      await failureOf(hooks.unitOfWork(inner));
      await hooks.unitOfWork(() => save('other'), { independent: true });
      await handle.run('COMMIT');
    });
    handle.release();
    await hooks.drain();
    expect(mailed).toEqual(['other']);
  });
});
