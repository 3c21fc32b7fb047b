import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { Inject, Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { Database as Sqlite, type JSValue } from 'node-sqlite3-wasm';

export const DATA_DIR = Symbol('DATA_DIR');

@Injectable()
export class Database implements OnApplicationShutdown {
  private readonly sqlite: Sqlite;

  constructor(@Inject(DATA_DIR) dataDir: string) {
    mkdirSync(dataDir, { recursive: true });
    this.sqlite = new Sqlite(join(dataDir, 'blog.sqlite'));
  }

  /** Runs one statement, and gives its rows. */
  query<Row>(sql: string, ...values: JSValue[]): Row[] {
    return this.sqlite.all(sql, values) as Row[];
  }

  onApplicationShutdown(): void {
    this.sqlite.close();
  }
}
