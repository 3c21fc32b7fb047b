import { AsyncLocalStorage } from 'node:async_hooks';
import Sqlite from 'libsql';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { own, type Database } from './database';

export interface Connection {
  run(sql: string, params?: unknown[]): Promise<any>;
  release(): void;
}

/** `oneConnection` is one that every caller uses at any time, as a `pg.Client` is. */
async function openDriver({ dialect, url }: Database, size: number, oneConnection: boolean) {
  if (dialect === 'sqlite') {
    const file = new Sqlite(url);
    const run = async (sql, params = []) => {
      const statement = file.prepare(sql);
      return statement.reader ? statement.all(params) : statement.run(params);
    };
    return { connect: async () => ({ run, release() {} }), dispose: () => file.close() };
  }
  const pool: any =
    dialect === 'postgres'
      ? new pg.Pool({ connectionString: url, max: size }).on('error', () => {})
      : mysql.createPool({ uri: url, connectionLimit: size });
  async function connect(): Promise<Connection> {
    const connection = await (dialect === 'postgres' ? pool.connect() : pool.getConnection());
    // Prepared statements are the stricter way on MySQL, but cannot begin a transaction.
    const method = (sql) =>
      dialect === 'mysql' && !/^(BEGIN|SAVEPOINT|ROLLBACK|USE)/.test(sql) ? 'execute' : 'query';
    const run = async (sql, params = []) => {
      const result = await connection[method(sql)](sql, params);
      return dialect === 'postgres' ? result.rows : result[0];
    };
    return { run, release: () => connection.release() };
  }
  if (!oneConnection) return { connect, dispose: () => pool.end() };

  const only = await connect();
  let last: Promise<unknown> = Promise.resolve();
  const run = (sql, params?) => {
    const result = last.then(() => only.run(sql, params));
    last = result.catch(() => {});
    return result;
  };
  return {
    connect: async () => ({ run, release() {} }),
    dispose: () => (only.release(), pool.end()),
  };
}

/** A bare driver, with transactions that are both ambient and passed by hand. SQLite has one connection. */
export async function openClient(database: Database, { size = 10, oneConnection = false } = {}) {
  const driver = await own(openDriver(database, size, oneConnection));
  const ambient = new AsyncLocalStorage<Connection>();

  async function query(sql: string, params: unknown[] = [], handle = ambient.getStore()) {
    if (handle) return handle.run(sql, params);
    const connection = await driver.connect();
    return connection.run(sql, params).finally(() => connection.release());
  }

  async function transaction<T>(work: (handle: Connection) => Promise<T>, isAmbient = false) {
    const connection = await driver.connect();
    try {
      await connection.run('BEGIN');
      const result = await (isAmbient
        ? ambient.run(connection, work, connection)
        : work(connection));
      await connection.run('COMMIT');
      return result;
    } catch (error) {
      await connection.run('ROLLBACK').catch(() => {});
      throw error;
    } finally {
      connection.release();
    }
  }

  return { query, transaction, connect: driver.connect };
}

export type Client = Awaited<ReturnType<typeof openClient>>;
