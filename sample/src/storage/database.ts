import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { Inject, Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { Database as Sqlite, type JSValue } from 'node-sqlite3-wasm';

export const DATA_DIR = Symbol('DATA_DIR');

/** The database, or one transaction of it. */
export interface Queryable {
  query<Row>(sql: string, ...values: JSValue[]): Promise<Row[]>;
}

// This gives `hooks.transaction` and `context.transaction` their type.
declare module 'nest-hooks' {
  interface HooksTypes {
    transaction: Queryable;
  }
}

/**
 * Stands in for an ORM. It has one connection: a transaction has that to itself, and other
 * statements wait until it has ended.
 */
@Injectable()
export class Database implements Queryable, OnApplicationShutdown {
  private readonly sqlite: Sqlite;
  private last: Promise<unknown> = Promise.resolve();

  constructor(@Inject(DATA_DIR) dataDir: string) {
    mkdirSync(dataDir, { recursive: true });
    this.sqlite = new Sqlite(join(dataDir, 'blog.sqlite'));
  }

  /** For constructors, which run before any transaction. */
  createTable(definition: string): void {
    this.sqlite.run(`CREATE TABLE IF NOT EXISTS ${definition}`);
  }

  query<Row>(sql: string, ...values: JSValue[]): Promise<Row[]> {
    return this.whenFree(() => this.sqlite.all(sql, values) as Row[]);
  }

  /** With a `parent`, it is a savepoint of that. */
  transaction<T>(work: (transaction: Queryable) => Promise<T>, parent?: Queryable): Promise<T> {
    return parent ? this.inSavepoint(work) : this.whenFree(() => this.inSavepoint(work));
  }

  onApplicationShutdown(): void {
    this.sqlite.close();
  }

  /** On SQLite, the outermost savepoint is the transaction. */
  private async inSavepoint<T>(work: (transaction: Queryable) => Promise<T>): Promise<T> {
    const { sqlite } = this;
    let isOpen = true;
    const query = async <Row>(sql: string, ...values: JSValue[]): Promise<Row[]> => {
      if (!isOpen) throw new Error('The transaction has ended.');
      return sqlite.all(sql, values) as Row[];
    };
    sqlite.run('SAVEPOINT work');
    try {
      return await work({ query });
    } catch (error) {
      if (sqlite.inTransaction) sqlite.run('ROLLBACK TO work');
      throw error;
    } finally {
      isOpen = false;
      if (sqlite.inTransaction) sqlite.run('RELEASE work');
    }
  }

  private whenFree<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(work);
    this.last = result.catch(() => {});
    return result;
  }
}
