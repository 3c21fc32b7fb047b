import '../../support/app';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import Sqlite from 'libsql';
import { DataSource } from 'typeorm';
import { tempDir } from '../../support/process';
import { HOST } from './servers';

export const DIALECTS = ['postgres', 'mysql', 'sqlite'] as const;
export type Dialect = (typeof DIALECTS)[number];

export const SHARED_PORTS = JSON.parse(process.env.SHARED_PORTS!);
export const OUTBOX = 'nest_hooks_outbox';

const leftovers: (() => unknown)[] = [];

// The import above has registered the hook that closes the apps, so that one runs first.
afterEach(async () => {
  for (const dispose of leftovers.splice(0).toReversed()) await dispose();
});

/** Disposes of a server of the test's own when the test ends. */
export async function own<T extends { dispose(): unknown }>(starting: Promise<T>) {
  const server = await starting;
  leftovers.push(() => server.dispose());
  return server;
}

async function connect(options) {
  const dataSource = await new DataSource(options).initialize();
  leftovers.push(() => dataSource.destroy());
  return dataSource;
}

async function createOn(dialect: Dialect, port: number) {
  if (dialect === 'sqlite') {
    // libsql has the API of better-sqlite3, and comes compiled.
    const database = join(tempDir(), 'shop.db');
    return { type: 'better-sqlite3', driver: Sqlite, database, enableWAL: true };
  }
  const server =
    dialect === 'postgres'
      ? { type: 'postgres', host: HOST, port, username: 'postgres' }
      : { type: process.env.MYSQLD ? 'mysql' : 'mariadb', host: HOST, port, username: 'root' };
  const database = `shop_${randomUUID().replaceAll('-', '')}`;
  const admin = await new DataSource(server).initialize();
  await admin.query(`CREATE DATABASE ${database}`);
  await admin.destroy();
  return { ...server, database };
}

function urlOf(dialect: Dialect, { username, port, database }: any): string {
  return dialect === 'sqlite' ? database : `${dialect}://${username}@${HOST}:${port}/${database}`;
}

/** A new database with an empty table `orders`, seen from a connection that no app uses. */
export async function createDatabase(dialect: Dialect, port: number = SHARED_PORTS[dialect]) {
  const options = await createOn(dialect, port);
  const observer = await connect(options);
  const query = (sql: string): Promise<any[]> => observer.query(sql);
  await query('CREATE TABLE orders (id VARCHAR(64) PRIMARY KEY)');
  return {
    dialect,
    name: options.database,
    /** For SQLite, the file. */
    url: urlOf(dialect, options),
    query,
    /** A pool for an app. */
    connect: (more = {}) => connect({ ...options, ...more }),
    /** The ids of the committed orders. */
    orders: async () => (await query('SELECT id FROM orders')).map(({ id }) => id as string).sort(),
    /** How many committed rows the outbox has. */
    rows: async () => Number((await query(`SELECT COUNT(*) AS n FROM ${OUTBOX}`))[0].n),
  };
}

export type Database = Awaited<ReturnType<typeof createDatabase>>;
