// What becomes of rows in a transaction that something else has opened.
import BetterSqlite from 'better-sqlite3';
import knex from 'knex';
import { fromKnex } from 'nest-hooks/orms';
import { logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, own } from './support/database';
import { openApp } from './support/outbox-app';

const NO_SAVEPOINT = expect.stringMatching(
  /`OrderPlacedHook` has failed without a savepoint.*`hooks.transaction`/,
);

describe.each(DIALECTS)('an inner unit that fails on %s', (dialect) => {
  it('is warned of once, if it had no savepoint and its transaction commits', async () => {
    const database = await createDatabase(dialect);
    const { hooks, client, run } = await openApp(database, { outbox: { relay: false } });
    const outer = (work) => hooks.unitOfWork(() => client.transaction(work, true));
    const saveAndFail = async (id: string) => {
      await client.query(`INSERT INTO orders (id) VALUES ('${id}')`);
      await run(id).then(raise);
    };
    const inner = (id: string) => hooks.unitOfWork(() => saveAndFail(id));

    await failureOf(outer(() => inner('not caught')));
    await outer(async (handle) => {
      await handle.run('SAVEPOINT s');
      const undo = () => handle.run('ROLLBACK TO SAVEPOINT s').then(raise);
      await failureOf(hooks.unitOfWork(() => saveAndFail('in a savepoint').catch(undo)));
    });
    expect(logs.warn).toEqual([]);

    await outer(() => failureOf(hooks.unitOfWork(() => inner('caught further out'))));
    expect(logs.warn).toEqual([NO_SAVEPOINT]);
    await outer(() => failureOf(inner('caught')));
    expect([await database.orders(), await database.rows(), logs.warn]).toEqual([
      ['caught', 'caught further out'],
      0,
      [NO_SAVEPOINT],
    ]);
  });
});

it('a plain unit that fails inside hooks.transaction is warned of, and a savepoint is not', async () => {
  const database = await createDatabase('postgres');
  const db = knex({ client: 'pg', connection: database.url });
  await own(Promise.resolve({ dispose: () => db.destroy() }));
  const { hooks, run } = await openApp(database, { outbox: { ...fromKnex(db), relay: false } });
  const fail = () => run('a').then(raise);

  await hooks.transaction(() => failureOf(hooks.transaction(fail)));
  expect(logs.warn).toEqual([]);
  await hooks.transaction(() => failureOf(hooks.unitOfWork(fail)));
  expect([await database.rows(), logs.warn]).toEqual([0, [NO_SAVEPOINT]]);
});

describe('better-sqlite3, with a query by hand', () => {
  async function start(store: string, { isSetLate = false } = {}) {
    const database = await createDatabase('sqlite');
    const file = new BetterSqlite(database.url);
    await own(Promise.resolve({ dispose: () => file.close() }));
    const query = (sql, params) => {
      const statement = file.prepare(sql);
      return statement.reader ? statement.all(params) : statement.run(params);
    };
    if (!isSetLate) file.pragma(`temp_store = ${store}`);
    const { hooks, run } = await openApp(database, { outbox: { query, relay: false } });
    if (isSetLate) file.pragma(`temp_store = ${store}`);

    /** A unit fails after its commit, while another request has a transaction. */
    async function failAfterCommit(begin: string) {
      await failureOf(
        hooks.unitOfWork(async () => {
          file.exec(begin);
          await run('committed');
          file.exec(`COMMIT; ${begin}; INSERT INTO orders VALUES (hex(randomblob(8)))`);
          raise('after the commit');
        }),
      );
      file.exec('COMMIT');
    }
    return { database, file, hooks, run, failAfterCommit };
  }

  it.each(['default', 'memory'])(
    'deletes only uncommitted rows with temp_store = %s',
    async (store) => {
      const { database, file, hooks, run, failAfterCommit } = await start(store);
      for (const begin of ['BEGIN IMMEDIATE', 'BEGIN']) {
        await failAfterCommit(begin);
        file.exec(begin);
        await failureOf(hooks.unitOfWork(() => run('first').then(() => run('second').then(raise))));
        file.exec('COMMIT');
      }
      expect([await database.rows(), logs.warn, logs.error]).toEqual([2, [], []]);
    },
  );

  it('keeps the rows and warns, if temp_store was set to memory after the boot', async () => {
    const { database, failAfterCommit } = await start('memory', { isSetLate: true });
    await failAfterCommit('BEGIN IMMEDIATE');
    expect([await database.rows(), logs.warn]).toEqual([
      1,
      [expect.stringContaining('Set `PRAGMA temp_store` before the app starts')],
    ]);
  });
});

describe.each(['an adapter', 'a query by hand'])(
  'a transaction of another database, with %s',
  (way) => {
    async function start(more = {}) {
      const [database, elsewhere] = [
        await createDatabase('postgres'),
        await createDatabase('postgres'),
      ];
      const connect = async ({ url }) => {
        const db = knex({ client: 'pg', connection: url });
        await own(Promise.resolve({ dispose: () => db.destroy() }));
        return db;
      };
      // The other database has an outbox too, so the write itself would not fail there.
      await (await openApp(elsewhere)).app.close();
      const hasAdapter = way === 'an adapter';
      const other: any = hasAdapter ? await connect(elsewhere) : await openClient(elsewhere);
      const outbox = { ...(hasAdapter ? fromKnex(await connect(database)) : {}), ...more };
      const shop = await openApp(database, { outbox });
      const runInOther = (id, rest: any = () => {}) =>
        other.transaction((handle) => shop.run(id, handle).then(rest));
      return { ...shop, elsewhere, runInOther };
    }

    it('fails the run, unless a unit around it decides', async () => {
      const { hooks, runInOther, mailed, elsewhere } = await start();
      expect(await failureOf(runInOther('refused'))).toMatchObject({
        code: 'HOOKS_NO_TRANSACTION',
        message: expect.stringMatching(/another database.*`hooks.transaction`/),
      });
      await failureOf(hooks.unitOfWork(() => runInOther('undone', raise)));
      await hooks.unitOfWork(() => runInOther('saved'));
      await hooks.drain();
      expect([mailed, await elsewhere.rows()]).toEqual([['saved'], 0]);
      expect(logs.warn).toEqual([expect.stringContaining('another database')]);
    });

    it('is allowed with requireTransaction: false', async () => {
      const { hooks, runInOther, mailed } = await start({ requireTransaction: false });
      await runInOther('a');
      await hooks.drain();
      expect([mailed, logs.warn]).toEqual([['a'], []]);
    });
  },
);
