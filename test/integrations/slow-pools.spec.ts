// Knex's pool gives a waiting statement the first connection that is freed. While its second
// connection is still on its way, it looks like a single connection.
import knex from 'knex';
import { fromKnex } from 'nest-hooks/orms';
import { logs } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, own, type Database } from './support/database';
import { openApp, untilEmpty } from './support/outbox-app';
import { ids } from './support/shop';

/** A pool whose later connections are ready only once `connecting` is opened. */
async function openSlowPool({ dialect, url }: Database) {
  const connecting = gate();
  let connections = 0;
  const afterCreate = (connection, done) =>
    void Promise.resolve(connections++ > 0 && connecting).then(() => done(null, connection));
  const client = dialect === 'postgres' ? 'pg' : 'mysql2';
  const pool = knex({ client, connection: url, pool: { min: 0, max: 4, afterCreate } });
  await own(Promise.resolve({ dispose: () => (connecting.open(), pool.destroy()) }));
  async function query(sql, params) {
    const connection = await pool.client.acquireConnection();
    const driver = dialect === 'postgres' ? connection : connection.promise();
    return driver.query(sql, params).finally(() => pool.client.releaseConnection(connection));
  }
  return { pool, query, connecting };
}

describe.each(['postgres', 'mysql'] as const)('a pool that is slow to connect to %s', (dialect) => {
  /** A worker, and a writer whose rows have all run by the time that it hears of their `INSERT`. */
  async function start(optionsOf) {
    const database = await createDatabase(dialect);
    const slow = await openSlowPool(database);
    const { mailed } = await openApp(database);
    const options = optionsOf(slow);
    const sent: string[] = [];
    const query = async (sql, ...rest) => {
      sent.push(sql);
      const result = await options.query(sql, ...rest);
      if (sql.includes('INSERT INTO')) await untilEmpty(database);
      return result;
    };
    const writer = await openApp(database, { outbox: { ...options, query, relay: false } });
    return { ...writer, ...slow, mailed, sent };
  }

  it('is known as a pool to its adapter, and each job runs once', async () => {
    const { run, mailed, sent } = await start(({ pool }) => fromKnex(pool));
    sent.length = 0;
    await Promise.all(ids('order', 20).map((id) => run(id)));
    expect(mailed.toSorted()).toEqual(ids('order', 20).toSorted());
    expect(sent).toEqual(Array(20).fill(expect.stringMatching(/^INSERT/)));
  });

  it('runs each job once with a query by hand, and is found to be a pool later', async () => {
    const { run, mailed, sent, connecting } = await start(({ query }) => ({ query }));
    const isReadBack = () => sent.splice(0).some((sql) => sql.startsWith('SELECT id FROM'));
    await Promise.all(ids('order', 20).map((id) => run(id)));
    expect(mailed.toSorted()).toEqual(ids('order', 20).toSorted());
    expect(isReadBack()).toBe(true);

    connecting.open();
    await until(() => run('later').then(() => !isReadBack()));
    expect([logs.warn, logs.error]).toEqual([[], []]);
  });

  it('looks for the pool before it writes a row again, if `query` gives only the rows of a SELECT', async () => {
    const { run, mailed, connecting, pool } = await start(({ query }) => ({
      query: (sql, params) => query(sql, params).then((rows) => sql.startsWith('SELECT') && rows),
    }));
    connecting.open();
    await until(() => pool.client.pool.numFree() > 1);
    await run('a');
    expect(mailed).toEqual(['a']);
  });
});

describe.each(['postgres', 'mysql'] as const)('one connection to %s', (dialect) => {
  it('is not taken for a pool when it gets a new id for each statement, as behind a proxy', async () => {
    const database = await createDatabase(dialect);
    const client = await openClient(database, { oneConnection: true });
    let id = 0;
    const intercept = async (sql, send) =>
      /sleep/i.test(sql) ? [{ ...(await send())[0], id: id++ }] : send();
    const transaction = (work) => client.transaction(work);
    const { hooks } = await openApp(database, { client, intercept, outbox: { transaction } });
    expect(id).toBeGreaterThan(1);
    const second = hooks.transaction(() => hooks.transaction(() => {}, { independent: true }));
    expect((await failureOf(second)).message).toContain('connection');
  });

  it.each([
    ['a transaction', ['BEGIN'], ['ROLLBACK']],
    ['a savepoint', ['BEGIN', 'SAVEPOINT s'], ['ROLLBACK TO SAVEPOINT s', 'COMMIT']],
  ])(
    'writes a row again that has slipped into %s and was rolled back',
    async (_, before, after) => {
      const database = await createDatabase(dialect);
      const client = await openClient(database, { oneConnection: true });
      let hasSlipped = false;
      const intercept = async (sql, send) => {
        if (hasSlipped || !/INSERT INTO .* VALUES \(.*\)$|RETURNING xmin/s.test(sql)) return send();
        hasSlipped = true;
        for (const statement of before) await client.query(statement);
        const result = await send();
        for (const statement of after) await client.query(statement);
        return result;
      };
      const { run } = await openApp(database, { client, intercept, outbox: { relay: false } });
      await run('a');
      expect([hasSlipped, await database.rows()]).toEqual([true, 1]);
    },
  );
});
