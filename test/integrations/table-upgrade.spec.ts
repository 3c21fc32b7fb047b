import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { logs } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, OUTBOX, type Database } from './support/database';
import { openApp, untilEmpty } from './support/outbox-app';
import { openOldApp, RELEASES } from './support/previous-release';
import { OrderPlacedHook } from './support/shop';

const ordered = { key: () => 'key' };

/** The columns and indexes of a table, without the names of the indexes. */
async function shapeOf({ dialect, query }: Database, table = OUTBOX) {
  const [columns, indexes] = {
    postgres: [
      `SELECT column_name, data_type, character_maximum_length, is_nullable
        FROM information_schema.columns WHERE table_name = '${table}' ORDER BY ordinal_position`,
      `SELECT substring(pg_get_indexdef(indexrelid) FROM 'USING.*') AS parts FROM pg_index
        WHERE indrelid = '"${table}"'::regclass AND indisvalid`,
    ],
    mysql: [
      `SHOW COLUMNS FROM \`${table}\``,
      `SELECT CONCAT(index_name, ': ', GROUP_CONCAT(column_name ORDER BY seq_in_index)) AS parts
        FROM information_schema.statistics
        WHERE table_schema = DATABASE() AND table_name = '${table}' GROUP BY index_name`,
    ],
    sqlite: [
      `SELECT name, type, "notnull" FROM pragma_table_info('${table}')`,
      `SELECT (SELECT group_concat(name) FROM pragma_index_info(list.name)) AS parts
        FROM pragma_index_list('${table}') AS list`,
    ],
  }[dialect];
  return {
    columns: await query(columns),
    indexes: (await query(indexes)).map(({ parts }) => parts as string).sort(),
  };
}

/** Saves without a pause until the returned function is called, which gives the ids. */
function keepSaving(apps: { save(id: string): Promise<unknown> }[]) {
  const saved: string[] = [];
  const state = { isStopped: false };
  const saving = (async () => {
    while (!state.isStopped) {
      await apps[saved.length % apps.length].save(`order-${saved.length}`);
      saved.push(`order-${saved.length}`);
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  })();
  return {
    async more() {
      const count = saved.length;
      await Promise.race([saving, until(() => saved.length >= count + 6)]);
    },
    async stop() {
      state.isStopped = true;
      await saving;
      return saved.toSorted();
    },
  };
}

describe.each(DIALECTS)('the table on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));

  it('is created whole by apps that boot at once, and is what the migrations give', async () => {
    await Promise.all([1, 2, 3].map(() => openApp(database, { mail: { ordered } })));
    const schema = { postgres: 'public', mysql: database.name, sqlite: 'main' }[dialect];
    for (const name of ['order', 'x'.repeat(48)]) {
      const table = `${schema}.${name}`;
      for (const statement of [outboxSchema(dialect, table), ...outboxUpgrade(dialect, table)]) {
        await database.query(statement);
      }
      expect(await shapeOf(database, name)).toEqual(await shapeOf(database));
    }
    expect([logs.warn, logs.error]).toEqual([[], []]);
  });

  it('of version 1 is left as it is, and serves jobs with one warning', async () => {
    await database.query(outboxSchema(dialect));
    const before = await shapeOf(database);
    const { save, hooks, mailed, outbox } = await openApp(database, {
      mail: { retry: { attempts: 2, delay: 10 }, delay: ({ id }) => (id === 'later' ? 60_000 : 0) },
      handle: (id, { attempt }) => (id === 'bad' || attempt === 1) && raise(new Error('no')),
    });
    for (const id of ['good', 'bad', 'later']) await save(id);
    await hooks.drain();

    expect(mailed.toSorted()).toEqual(['bad', 'bad', 'good', 'good']);
    expect(await outbox.stats()).toMatchObject({ waiting: 0, delayed: 1, failed: 1 });
    expect(await shapeOf(database)).toEqual(before);
    expect(logs.warn).toEqual([expect.stringContaining(`\`outboxUpgrade('${dialect}')\``)]);
    expect(logs.error).toEqual([]);
  });

  it('of version 1 refuses `ordered`, at the boot and afterwards', async () => {
    await database.query(outboxSchema(dialect, 'jobs'));
    const outbox = { table: 'jobs' };
    const refusal = {
      code: 'HOOKS_INVALID_OPTION',
      message: expect.stringContaining(`\`outboxUpgrade('${dialect}', 'jobs')\``),
    };
    for (const relay of [true, false]) {
      const booting = openApp(database, { mail: { ordered }, outbox: { ...outbox, relay } });
      expect(await failureOf(booting)).toMatchObject(refusal);
    }

    const { hooks, save } = await openApp(database, { outbox });
    hooks.on(OrderPlacedHook, () => {}, { name: 'late', defer: true, ordered });
    expect(await failureOf(save('a'))).toMatchObject(refusal);
    expect(await database.orders()).toEqual([]);
  });

  it('is upgraded in a transaction under running apps of each release, and no job is lost', async () => {
    const apps = [];
    for (const release of RELEASES) apps.push(await openOldApp(release, database));
    apps.push(await openApp(database));
    const saves = keepSaving(apps);
    await saves.more();
    const migrator = await openClient(database);
    // The apps share this thread, so on SQLite the migration could not wait for their lock.
    await until(() =>
      migrator
        .transaction(async (tx) => {
          for (const statement of outboxUpgrade(dialect)) await tx.run(statement);
        })
        .then(
          () => true,
          (error) => (dialect === 'sqlite' && /locked/.test(error.message) ? false : raise(error)),
        ),
    );
    await saves.more();

    logs.warn.length = 0;
    apps.push(await openApp(database, { mail: { ordered } }));
    await saves.more();
    const saved = await saves.stop();
    await untilEmpty(database);
    expect(apps.flatMap(({ mailed }) => mailed).sort()).toEqual(saved);
    expect([logs.warn, logs.error]).toEqual([[], []]);
  });
});

it.each(['postgres', 'sqlite'] as const)(
  'an upgrade goes with its transaction on %s',
  async (dialect) => {
    const database = await createDatabase(dialect);
    await database.query(outboxSchema(dialect));
    const before = await shapeOf(database);
    const { transaction } = await openClient(database);
    const migration = transaction(async (tx) => {
      for (const statement of outboxUpgrade(dialect)) await tx.run(statement);
      raise('a later step failed');
    });
    expect(await failureOf(migration)).toBe('a later step failed');
    expect(await shapeOf(database)).toEqual(before);
  },
);

describe('on PostgreSQL', () => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase('postgres')));

  it.each([OUTBOX, 'x'.repeat(48)])(
    'the upgrade adds nothing to the new table %s',
    async (table) => {
      await openApp(database, { outbox: { table } });
      const before = await shapeOf(database, table);
      for (const statement of outboxUpgrade('postgres', table)) await database.query(statement);
      expect(await shapeOf(database, table)).toEqual(before);
    },
  );

  it('a new table gets its indexes, though a renamed one has their usual names', async () => {
    await (await openApp(database)).app.close();
    await database.query(`ALTER TABLE ${OUTBOX} RENAME TO archive`);
    await openApp(database);
    expect(await shapeOf(database)).toEqual(await shapeOf(database, 'archive'));
  });

  it('the form for a large table lets saves pass, and mends a build that was interrupted', async () => {
    const recipe = readFileSync(join(__dirname, 'recipes/upgrade-large-table.sql'), 'utf8');
    const migrator = await openClient(database, { oneConnection: true });
    const migrate = async () => {
      for (const statement of recipe.trim().split(/;\n/)) await migrator.query(statement);
    };
    await database.query(outboxSchema('postgres'));
    const app = await openApp(database);
    const saves = keepSaving([app]);

    // A build waits for every older snapshot, so this one keeps it going.
    await app.client.transaction(async (tx) => {
      await tx.run('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ');
      await tx.run('SELECT 1');
      const interrupted = failureOf(migrate());
      const builds = `FROM pg_stat_progress_create_index
        WHERE datname = current_database() AND phase = 'waiting for old snapshots'`;
      await until(async () => (await database.query(`SELECT pid ${builds}`)).length > 0);
      await saves.more();
      await database.query(`SELECT pg_cancel_backend(pid) ${builds}`);
      expect((await interrupted).code).toBe('57014');
    });
    await migrate();

    const saved = await saves.stop();
    await untilEmpty(database);
    expect(app.mailed.toSorted()).toEqual(saved);
    await openApp(database, { outbox: { table: 'model' } });
    for (const statement of outboxUpgrade('postgres')) await database.query(statement);
    expect(await shapeOf(database)).toEqual(await shapeOf(database, 'model'));
    expect(await database.query('SELECT 1 FROM pg_index WHERE NOT indisvalid')).toEqual([]);
  });
});

it('`outboxUpgrade` refuses a wrong dialect or table', () => {
  expect(() => outboxUpgrade('oracle' as any)).toThrow(/`outboxUpgrade\(\)`.*`dialect`/);
  expect(() => outboxUpgrade('mysql', 'a; DROP')).toThrow(/`outboxUpgrade\(\)`.*`table`/);
});
