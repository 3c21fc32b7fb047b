import { AsyncLocalStorage } from 'node:async_hooks';
import { join } from 'node:path';
import { createClient } from '@libsql/client';
import { Logger } from '@nestjs/common';
import { createNamespace, destroyNamespace } from 'cls-hooked';
import Sqlite from 'libsql';
import { logs } from '../support/app';
import { failureOf, gate, raise, until } from '../support/async';
import { tempDir } from '../support/process';
import { createBackEnd, setUps } from './support/back-ends';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX, own } from './support/database';
import { insertRows, openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { ids } from './support/shop';

describe.each(setUps(['postgres', 'mysql']))(
  "beside a user's transaction on %s, %s",
  (dialect, backEnd) => {
    it('the relay claims, delays, retries, replaces and deletes without waiting for it', async () => {
      const database = await createDatabase(dialect);
      const { save, run, client, mailed } = await openApp(database, {
        mail: {
          delay: ({ id }) => (id === 'order-0' ? 100 : 0),
          debounce: { key: ({ id }) => id },
          retry: { attempts: 2, delay: 10 },
        },
        handle: (_, { attempt }) => attempt === 1 && raise('again'),
        imports: (await createBackEnd(backEnd)).imports(),
      });
      await save('open', async () => {
        await client.transaction(async (handle) => {
          for (const id of [...ids('order', 8), 'order-7']) await run(id, handle);
        });
        // In a table this small, MySQL would rather scan than use the key.
        if (dialect === 'mysql') await database.query(`ANALYZE TABLE ${OUTBOX}`);
        await until(() => mailed.length === 16);
        await untilEmpty(database);
      });
      await until(() => mailed.length === 18);
      expect([logs.warn, logs.error]).toEqual([[], []]);
    });

    it('neither the relay nor a job runs inside it under cls-hooked', async () => {
      const namespace = createNamespace(`outbox-${dialect}-${backEnd}`);
      await own(Promise.resolve({ dispose: () => destroyNamespace(namespace.name) }));
      const database = await createDatabase(dialect);
      const client = await openClient(database);
      const inside: string[] = [];
      const query = (sql, params) => {
        const handle = namespace.get('transaction');
        if (handle && /^(UPDATE|DELETE)|due/.test(sql)) inside.push(sql);
        return client.query(sql, params, handle);
      };
      const { run, mailed } = await openApp(database, {
        outbox: { query },
        handle: (id) => namespace.get('transaction') && inside.push(id),
        imports: (await createBackEnd(backEnd)).imports(),
      });
      const save = (id, rest) =>
        client.transaction((handle) =>
          namespace.runAndReturn(() => {
            namespace.set('transaction', handle);
            return run(id)
              .then(() => pause(30))
              .then(rest);
          }),
        );
      for (const id of ids('paid', 10)) {
        await Promise.all([save(id, () => {}), failureOf(save('unpaid', raise))]);
      }
      await untilEmpty(database);
      await until(() => mailed.length >= 10);
      expect([mailed.toSorted(), inside]).toEqual([ids('paid', 10), []]);
    });
  },
);

describe.each(setUps(DIALECTS))('on the one connection of an app on %s, %s', (dialect, backEnd) => {
  it('the relay claims nothing until the open transaction has ended', async () => {
    const database = await createDatabase(dialect);
    const client = await openClient(database, { oneConnection: true });
    const imports = (await createBackEnd(backEnd)).imports();
    const { run, save, mailed } = await openApp(database, { client, imports });
    const unfinished = client.transaction(async (handle) => {
      // This transaction has not written yet, and then it has.
      await insertRows(database, ['committed']);
      await pause(150);
      await run('rolled back', handle);
      await pause(150);
      raise([[...mailed], (await rowsOf(database)).map(({ owner }) => owner)]);
    });
    expect(await failureOf(unfinished)).toEqual([[], [null]]);
    await save('saved');
    await untilEmpty(database);
    await until(() => mailed.length >= 2);
    expect([mailed.toSorted(), logs.warn, logs.error]).toEqual([['committed', 'saved'], [], []]);
  });
});

describe.each(DIALECTS)(
  'a row that one connection to %s writes outside a transaction',
  (dialect) => {
    it('is written again if it is gone before it is read back, unless the database says why', async () => {
      const database = await createDatabase(dialect);
      const jobIds: string[] = [];
      const handle = (_, { jobId }) => void jobIds.push(jobId);
      await openApp(database, { handle });
      const intercept = async (sql, send) => {
        const result = await send();
        if (sql.includes('INSERT INTO') && jobIds.length === 0) await untilEmpty(database);
        return result;
      };
      const client = await openClient(database, { oneConnection: true });
      const { run } = await openApp(database, { client, intercept, outbox: { relay: false } });
      await run('a');
      await untilEmpty(database);
      // SQLite cannot say that the first was committed, so the job runs again under the same id.
      expect(jobIds).toEqual([expect.any(String), ...(dialect === 'sqlite' ? [jobIds[0]] : [])]);
    });
  },
);

describe('with a second connection to SQLite', () => {
  it.each([
    ['wal', {}],
    ['delete', {}],
    ['delete', { concurrency: 1 }],
  ])(
    "the relay keeps out of libSQL's transactions, in journal mode %s with %j",
    async (mode, config) => {
      const libsql = createClient({ url: `file:${join(tempDir(), 'shop.db')}`, ...config });
      await own(Promise.resolve({ dispose: () => libsql.close() }));
      await libsql.execute(`PRAGMA journal_mode = ${mode}`);
      const query = (sql, args, transaction) => (transaction ?? libsql).execute({ sql, args });
      // Each job ends while the next transaction is open.
      let finishJob = gate();
      const options = { outbox: { query, pollInterval: 5 }, handle: () => finishJob };
      const { hooks, run, mailed } = await openApp(await createDatabase('sqlite'), options);
      for (const id of ids('order', 10)) {
        const transaction = await libsql.transaction('write');
        await run(id, transaction);
        finishJob.open();
        finishJob = gate();
        await pause(25);
        await transaction.commit();
        await until(() => mailed.includes(id));
      }
      finishJob.open();
      await hooks.drain();
      expect([mailed, logs.warn, logs.error]).toEqual([ids('order', 10), [], []]);
      expect((await libsql.execute(`SELECT id FROM ${OUTBOX}`)).rows).toEqual([]);
    },
  );

  it('the relay does not block the thread that the lock holder needs, and keeps busy_timeout', async () => {
    const database = await createDatabase('sqlite');
    const client = await openClient(database);
    // If the relay waited, the test would not get past it.
    await client.query('PRAGMA busy_timeout = 600000');
    const finish = gate();
    const { hooks, run, mailed } = await openApp(database, { client, handle: () => finish });
    await run('a');
    await until(() => mailed.length > 0);
    const other = new Sqlite(database.url);
    other.exec('BEGIN IMMEDIATE');
    finish.open();
    await pause(100);
    other.exec('COMMIT');
    other.close();
    await hooks.drain();
    expect([mailed, await database.rows(), logs.error]).toEqual([['a'], 0, []]);
    expect(await client.query('PRAGMA busy_timeout')).toEqual([{ timeout: 600_000 }]);
  });
});

it('the relay logs outside the async context of the request that has woken it', async () => {
  const request = new AsyncLocalStorage<string>();
  const isClaim = (sql) => sql.includes('SET crashes =');
  const { run } = await openApp(await createDatabase('postgres'), {
    intercept: (sql, send) => (isClaim(sql) ? raise(new Error('down')) : send()),
    outbox: { pollInterval: 3_600_000 },
  });
  const requests: unknown[] = [];
  Logger.overrideLogger({ log() {}, warn() {}, error: () => requests.push(request.getStore()) });

  await request.run('a request', () => run('a'));
  await until(() => requests.length > 0);
  expect(requests).toEqual([undefined]);
});
