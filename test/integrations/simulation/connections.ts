// The three drivers behind one interface, and a pool of their connections.
import Sqlite from 'libsql';
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { turn } from '../../support/async';
import type { Database } from '../support/database';

export interface Connection {
  /** Gives the rows, or on MySQL the header of a statement that has none. */
  query(sql: string, params?: unknown[]): Promise<any>;
  /** Ends it after the statements that were sent. An open transaction is rolled back. */
  close(): Promise<void>;
}

const DRIVERS = {
  async postgres(url: string) {
    const client = new Client(url);
    await client.connect();
    return {
      query: async (sql, params) => (await client.query(sql, params)).rows,
      close: () => client.end(),
    };
  },
  async mysql(url: string) {
    const connection = await createConnection(url);
    return {
      query: async (sql, params) => (await connection.query(sql, params))[0],
      close: () => connection.end(),
    };
  },
  async sqlite(file: string) {
    // To wait for a lock would stop the app that has it, since all share one thread.
    const database = new Sqlite(file, { timeout: 0 });
    database.exec('PRAGMA synchronous = OFF');
    return {
      async query(sql, params = []) {
        await turn();
        const statement = database.prepare(sql);
        if (statement.columns().length > 0) return statement.all(params);
        // libsql does not reset a prepared statement that has met a lock, and then cannot commit.
        const values = params.map(sqliteLiteral);
        database.exec(sql.replaceAll('?', () => values.shift()!));
        return [];
      },
      async close() {
        if (database.inTransaction) database.exec('ROLLBACK');
        database.close();
      },
    };
  },
};

function sqliteLiteral(value: unknown) {
  return typeof value === 'string' ? `'${value.replaceAll("'", "''")}'` : JSON.stringify(value);
}

/** A connection that takes its statements in turn, as a server does. Its first one opens it. */
export function connect({ dialect, url }: Database): Connection {
  let opened: Promise<Connection> | undefined;
  let last: Promise<unknown> = Promise.resolve();
  let closed: Promise<void> | undefined;
  function inTurn<T>(work: (connection: Connection) => Promise<T>) {
    const result = last.then(async () => work(await (opened ??= DRIVERS[dialect](url))));
    last = result.catch(() => {});
    return result;
  }
  return {
    async query(sql, params) {
      if (closed) throw new Error('The connection is closed.');
      return inTurn((connection) => connection.query(sql, params));
    },
    close: () => (closed ??= last.then(async () => (await opened)?.close())),
  };
}

/** Lends each of its items to one user at a time. With one item, it is a lock. */
export class Pool<T> {
  private readonly waiting: ((item: T) => void)[] = [];

  constructor(private readonly free: T[]) {}

  async use<R>(work: (item: T) => Promise<R>): Promise<R> {
    const item = this.free.pop() ?? (await new Promise<T>((give) => this.waiting.push(give)));
    try {
      return await work(item);
    } finally {
      const next = this.waiting.shift();
      if (next) next(item);
      else this.free.push(item);
    }
  }
}
