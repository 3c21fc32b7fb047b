// Databases and clients that are not set up as they come.
import { randomUUID } from 'node:crypto';
import knex from 'knex';
import mysql from 'mysql2/promise';
import { fromKnex } from 'nest-hooks/orms';
import postgres from 'postgres';
import { logs } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, OUTBOX, own, type Database, type Dialect } from './support/database';
import { openApp, untilEmpty } from './support/outbox-app';

const SERVERS = ['postgres', 'mysql'] as const;

/** A database that has the table already. */
async function createWithTable(dialect: Dialect) {
  const database = await createDatabase(dialect);
  await (await openApp(database)).app.close();
  return database;
}

/** A client whose user has only these rights on the outbox. */
async function clientWith(database: Database, rights: string) {
  const name = `app_${randomUUID().slice(0, 8)}`;
  const isPostgres = database.dialect === 'postgres';
  const user = isPostgres ? name : `'${name}'@'127.0.0.1'`;
  await database.query(`CREATE USER ${user}`);
  const drop = `${isPostgres ? `DROP OWNED BY ${user};` : ''} DROP USER ${user}`;
  await own(Promise.resolve({ dispose: () => database.query(drop) }));
  await database.query(`GRANT ALL ON orders TO ${user}`);
  if (rights) await database.query(`GRANT ${rights} ON ${OUTBOX} TO ${user}`);
  const url = database.url.replace(/\/\/\w+@/, `//${name}@`);
  return { ...(await openClient({ ...database, url })), user };
}

describe.each(SERVERS)('the rights of the database user on %s', (dialect) => {
  const start = async (database, rights, outbox = {}) =>
    openApp(database, { client: await clientWith(database, rights), outbox });

  it('are SELECT and INSERT for an app that only writes, and all but INSERT for a worker', async () => {
    const database = await createWithTable(dialect);
    const writer = await start(database, 'SELECT, INSERT', { relay: false });
    const worker = await start(database, 'SELECT, UPDATE, DELETE');
    await writer.save('a');
    await writer.run('b');
    await untilEmpty(database);
    expect([worker.mailed, logs.warn, logs.error]).toEqual([['a', 'b'], [], []]);

    expect((await failureOf(worker.save('c'))).message).toContain('lacks the right `INSERT`');

    const failInside = (handle) =>
      failureOf(writer.hooks.unitOfWork(() => writer.run('e', handle).then(raise)));
    await failureOf(
      writer.hooks.unitOfWork(() => writer.save('d', (handle) => failInside(handle).then(raise))),
    );
    expect(logs.error).toEqual([expect.stringContaining('lacks the right `DELETE`')]);
  });

  it('are named by the boot if one is missing', async () => {
    const database = await createWithTable(dialect);
    const refusalWith = async (...args: [string, object?]) =>
      (await failureOf(start(database, ...args))).message;
    expect(await refusalWith('INSERT, UPDATE, DELETE')).toContain('lacks the right `SELECT`');
    expect(await refusalWith('SELECT, DELETE')).toMatch(/right `UPDATE`.*`relay: false`/);
    expect(await refusalWith('SELECT, UPDATE')).toMatch(/right `DELETE`.*`relay: false`/);
    if (dialect === 'postgres') await database.query('REVOKE CREATE ON SCHEMA public FROM PUBLIC');
    expect(await refusalWith('', { table: 'other' })).toContain('lacks the right `CREATE`');
  });
});

it.each([
  ['postgres', 'SET default_transaction_read_only = on', 'SET default_transaction_read_only = off'],
  ['mysql', 'SET SESSION TRANSACTION READ ONLY', 'SET SESSION TRANSACTION READ WRITE'],
  ['sqlite', 'PRAGMA query_only = 1', 'PRAGMA query_only = 0'],
] as const)(
  'an app boots while %s is read-only, and works after',
  async (dialect, lock, unlock) => {
    const database = await createWithTable(dialect);
    const client = await openClient(database, { oneConnection: true });
    await client.query(lock);
    const { run, mailed } = await openApp(database, { client });
    expect(logs.warn).toEqual([expect.stringMatching(/read-only.*replica/)]);
    expect((await failureOf(run('refused'))).message).toContain('read-only');

    await client.query(unlock);
    await run('a');
    await until(() => mailed.length > 0);
    expect(mailed).toEqual(['a']);
  },
);

it('row-level security is warned of, unless a policy shows the relay every row', async () => {
  const database = await createWithTable('postgres');
  const client = await clientWith(database, 'ALL');
  async function warningsAfter(statement: string, outbox = {}) {
    await database.query(statement);
    await (await openApp(database, { client, outbox })).app.close();
    return logs.warn.splice(0);
  }
  const naming = (text: string) => [expect.stringContaining(`row-level security, with ${text}.`)];
  const isOfTenant = "(queue = current_setting('app.tenant', true))";

  expect(await warningsAfter(`ALTER TABLE ${OUTBOX} ENABLE ROW LEVEL SECURITY`)).toEqual(
    naming('no policy for the relay'),
  );
  const { save } = await openApp(database, { client, outbox: { relay: false } });
  expect((await failureOf(save('a'))).message).toContain('a row-level security policy');
  expect(await warningsAfter(`CREATE POLICY tenant ON ${OUTBOX} USING ${isOfTenant}`)).toEqual(
    naming('the policy `tenant`'),
  );
  expect(await warningsAfter(`CREATE POLICY others ON ${OUTBOX} TO postgres USING (true)`)).toEqual(
    naming('the policy `tenant`'),
  );
  expect(
    await warningsAfter(`CREATE POLICY relay ON ${OUTBOX} TO ${client.user} USING (true)`),
  ).toEqual([]);
  expect(
    await warningsAfter(`CREATE POLICY strict ON ${OUTBOX} AS RESTRICTIVE USING ${isOfTenant}`),
  ).toEqual(naming('the policies `strict` and `tenant`'));
});

it('autocommit = 0 fails the boot of a relay, and warns an app that only writes', async () => {
  const database = await createWithTable('mysql');
  const pool = mysql.createPool(database.url);
  await own(Promise.resolve({ dispose: () => pool.end() }));
  pool.pool.on('connection', (connection) => connection.query('SET autocommit = 0'));
  const query = (sql, params) => pool.query(sql, params);

  expect(await failureOf(openApp(database, { outbox: { query } }))).toMatchObject({
    code: 'HOOKS_INVALID_OPTION',
    message: expect.stringMatching(/`autocommit` off.*`SET autocommit = 1`/),
  });
  await openApp(database, { outbox: { query, relay: false } });
  expect(logs.warn).toEqual([expect.stringContaining('`autocommit` off')]);
});

describe('a client that renames the columns of a result', () => {
  const camel = (name: string) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
  const camelKeys = (value) => {
    if (Array.isArray(value)) return value.map(camelKeys);
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
    const entries = Object.entries(value);
    const renamed = entries.map(([key, inner]) => [
      camel(key),
      key === 'rows' ? camelKeys(inner) : inner,
    ]);
    return Object.fromEntries(renamed);
  };

  const withPostgresJs = (transform) => (database: Database) => {
    const sql = postgres(database.url, { transform, onnotice() {} });
    return { query: (text, params) => sql.unsafe(text, params), dispose: () => sql.end() };
  };
  const withKnex = (client: string) => (database: Database) => {
    const connection = database.dialect === 'sqlite' ? { filename: database.url } : database.url;
    const db = knex({ client, connection, useNullAsDefault: true, postProcessResponse: camelKeys });
    return { ...fromKnex(db), dispose: () => db.destroy() };
  };

  it.each([
    ['postgres.camel', 'postgres', withPostgresJs(postgres.camel)],
    ['postgres.pascal', 'postgres', withPostgresJs(postgres.pascal)],
    ['postgres.kebab', 'postgres', withPostgresJs(postgres.kebab)],
    ['Knex', 'postgres', withKnex('pg')],
    ['Knex', 'mysql', withKnex('mysql2')],
    ['Knex', 'sqlite', withKnex('better-sqlite3')],
  ] as const)('%s on %s runs, retries and fails a job', async (_, dialect, open) => {
    const database = await createDatabase(dialect);
    const { dispose: _dispose, ...options } = await own(Promise.resolve(open(database)));
    const attempts: number[] = [];
    const { run, outbox } = await openApp(database, {
      outbox: options,
      mail: { retry: { attempts: 3, delay: 1 } },
      handle: (_id, { attempt }) => (attempts.push(attempt), raise(new Error('down'))),
    });
    await run('a');
    await until(async () => (await outbox.stats()).failed === 1);
    expect(await outbox.failed()).toMatchObject([{ action: 'mail', failure: 'down' }]);
    expect([attempts, logs.warn, logs.error]).toEqual([[1, 2, 3], [], []]);
  });
});
