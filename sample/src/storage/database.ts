import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { Inject, Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { Database as Sqlite, type JSValue } from 'node-sqlite3-wasm';

export const DATA_DIR = Symbol('DATA_DIR');

/** One connection. A transaction has it to itself, and other statements wait until that has ended. */
@Injectable()
export class Database implements OnApplicationShutdown {
  private readonly sqlite: Sqlite;
  private readonly current = new AsyncLocalStorage<{ isOpen: boolean }>();
  private last: Promise<unknown> = Promise.resolve();

  constructor(@Inject(DATA_DIR) dataDir: string) {
    mkdirSync(dataDir, { recursive: true });
    this.sqlite = new Sqlite(join(dataDir, 'blog.sqlite'));
  }

  /** For constructors, which run before any transaction. */
  createTable(definition: string): void {
    this.sqlite.run(`CREATE TABLE IF NOT EXISTS ${definition}`);
  }

  /** Runs one statement, in the caller's transaction if there is one, and gives its rows. */
  async query<Row>(sql: string, ...values: JSValue[]): Promise<Row[]> {
    const run = (): Row[] => this.sqlite.all(sql, values) as Row[];
    return this.current.getStore()?.isOpen ? run() : this.whenFree(run);
  }

  transaction<T>(work: () => Promise<T>): Promise<T> {
    return this.whenFree(async () => {
      const transaction = { isOpen: true };
      this.sqlite.run('BEGIN');
      try {
        const result = await this.current.run(transaction, work);
        this.sqlite.run('COMMIT');
        return result;
      } finally {
        transaction.isOpen = false;
        if (this.sqlite.inTransaction) this.sqlite.run('ROLLBACK');
      }
    });
  }

  onApplicationShutdown(): void {
    this.sqlite.close();
  }

  private whenFree<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(work);
    this.last = result.catch(() => {});
    return result;
  }
}
