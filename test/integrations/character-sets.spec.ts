import mysql from 'mysql2/promise';
import { outboxSchema } from 'nest-hooks/outbox';
import pg from 'pg';
import { logs } from '../support/app';
import { raise, until } from '../support/async';
import { createDatabase, OUTBOX, own, type Database } from './support/database';
import { openApp, untilEmpty } from './support/outbox-app';
import { openOldApp, RELEASES } from './support/previous-release';
import { OrderPlacedHook } from './support/shop';

const TEXT = 'Łódź € 東京';

/** A database, and the options of an outbox that reaches it in Latin-1. */
const SET_UPS = {
  async 'a Latin-1 connection to MySQL'() {
    const database = await createDatabase('mysql');
    const pool = mysql.createPool({ uri: database.url, charset: 'latin1' });
    await own(Promise.resolve({ dispose: () => pool.end() }));
    return { database, outbox: { query: (sql, params) => pool.query(sql, params) } };
  },

  async 'a LATIN1 database of PostgreSQL'() {
    const first = await createDatabase('postgres');
    await first.query(
      `CREATE DATABASE ${first.name}_1 TEMPLATE template0 ENCODING 'LATIN1' LC_COLLATE 'C' LC_CTYPE 'C'`,
    );
    const url = `${first.url}_1`;
    const pool = new pg.Pool({ connectionString: url });
    await own(Promise.resolve({ dispose: () => pool.end() }));
    const query = async (sql) => (await pool.query(sql)).rows;
    const rows = async () => (await query(`SELECT id FROM ${OUTBOX}`)).length;
    return { database: { ...first, url, query, rows } as Database, outbox: {} };
  },
};

describe.each(Object.entries(SET_UPS))('text in %s', (_, setUp) => {
  it.each([1, 2])('arrives whole, in a table of version %i', async (version) => {
    const { database, outbox: options } = await setUp();
    if (version === 1) await database.query(outboxSchema(database.dialect));
    const seen: string[] = [];
    const { hooks, outbox, mailed } = await openApp(database, {
      outbox: options,
      root: { defer: { queues: { [TEXT]: { concurrency: 1 } } } },
      mail: { name: TEXT, queue: TEXT, retry: { attempts: 2, delay: 1 } },
      handle: () => mailed.length <= 2 && raise(new Error(`${TEXT} is closed`)),
    });
    // Latin-1 would make one name of the two.
    const twin = 'Łódź € 京都';
    hooks.on(OrderPlacedHook, ({ id }) => void seen.push(id), { name: twin, defer: true });
    await hooks.runHook(new OrderPlacedHook(`${TEXT} 😀`));
    await hooks.drain();

    expect([mailed, seen]).toEqual([[`${TEXT} 😀`, `${TEXT} 😀`], [`${TEXT} 😀`]]);
    expect(await outbox.failed()).toMatchObject([{ action: TEXT, failure: `${TEXT} is closed` }]);
    expect(await outbox.list({ action: TEXT })).toMatchObject([
      { action: TEXT, error: `${TEXT} is closed` },
    ]);
    expect(await outbox.retry({ action: twin })).toBe(0);
    expect(await outbox.retry({ action: TEXT })).toBe(1);
    await untilEmpty(database);
    expect([mailed.length, logs.error]).toEqual([3, []]);
  });

  it('is read by the earlier releases, under a name that they can look for', async () => {
    const { database, outbox } = await setUp();
    const mail = { name: 'café' };
    const writer = await openApp(database, { mail, outbox: { ...outbox, relay: false } });
    for (const release of RELEASES) {
      await writer.hooks.runHook(new OrderPlacedHook(TEXT));
      const old = await openOldApp(release, database, { mail, outbox });
      await until(() => old.mailed.length > 0);
      await old.app.close();
      expect(old.mailed).toEqual([TEXT]);
    }
  });
});

it.each(['utf8mb4_bin', 'utf8mb4_unicode_ci'])(
  'names pass between a Latin-1 and a UTF-8 connection to MySQL, in a table with %s',
  async (collation) => {
    const { database, outbox } = await SET_UPS['a Latin-1 connection to MySQL']();
    const mail = { name: TEXT };
    const writer = await openApp(database, { mail, outbox: { ...outbox, relay: false } });
    await database.query(
      `ALTER TABLE ${OUTBOX} CONVERT TO CHARACTER SET utf8mb4 COLLATE ${collation}`,
    );
    await writer.hooks.runHook(new OrderPlacedHook('a'));
    expect(await database.query(`SELECT action FROM ${OUTBOX}`)).toEqual([{ action: TEXT }]);

    const old = await openOldApp(RELEASES.at(-1)!, database, { mail });
    await untilEmpty(database);
    await old.app.close();
    await writer.hooks.runHook(new OrderPlacedHook('b'));
    const { mailed } = await openApp(database, { mail });
    await untilEmpty(database);
    expect([old.mailed, mailed, logs.error]).toEqual([['a'], ['b'], []]);
  },
);
