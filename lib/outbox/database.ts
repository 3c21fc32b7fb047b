import { errorMessage, kindOf } from '../support/text.js';
import type { HooksOutboxOptions } from './hooks-outbox.options.js';
import { DEFAULT_TABLE, quoteTable } from './schema.js';

export type Row = Record<string, unknown>;

/** SQL text, and the values that go between its parts. A value that is `Sql` goes in as text. */
export class Sql {
  constructor(
    readonly parts: readonly string[],
    readonly values: readonly unknown[] = [],
  ) {}
}

export function sql(parts: TemplateStringsArray, ...values: unknown[]): Sql {
  return new Sql(parts, values);
}

export function list(values: readonly unknown[]): Sql {
  return new Sql(['', ...values.slice(1).map(() => ', '), ''], values);
}

/** The user's `query`, and what differs between the dialects. */
export class Database {
  readonly dialect: HooksOutboxOptions['dialect'];
  readonly tableName: string;
  readonly table: Sql;

  constructor(private readonly options: HooksOutboxOptions) {
    this.dialect = options.dialect;
    this.tableName = options.table ?? DEFAULT_TABLE;
    this.table = new Sql([quoteTable(this.dialect, this.tableName)]);
  }

  /** Milliseconds since the epoch. A server's own clock is the one that all its apps share. */
  get now(): Sql {
    if (this.dialect === 'sqlite') return sql`${Date.now()}`;
    return this.dialect === 'postgres'
      ? sql`CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)`
      : sql`(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)`;
  }

  /** MySQL may scan a small table in place of its key, and then waits for every uncommitted row. */
  get byKey(): Sql {
    return this.dialect === 'mysql' ? sql`${this.table} FORCE INDEX (PRIMARY)` : this.table;
  }

  async run(statement: Sql, transaction?: unknown): Promise<unknown> {
    const params: unknown[] = [];
    const render = ({ parts, values }: Sql): string =>
      values.reduce<string>((text, value, at) => text + place(value) + parts[at + 1], parts[0]);
    const place = (value: unknown): string => {
      if (value instanceof Sql) return render(value);
      params.push(value);
      return this.dialect === 'postgres' ? `$${params.length}` : '?';
    };
    return this.options.query(render(statement), params, transaction);
  }

  /** Takes the rows themselves, `{ rows }` as pg gives them, or `[rows, fields]` as mysql2 does. */
  async select(statement: Sql, transaction?: unknown): Promise<Row[]> {
    const result = await this.run(statement, transaction);
    const rows = Array.isArray(result) ? result : (result as { rows?: unknown } | undefined)?.rows;
    if (Array.isArray(rows)) return Array.isArray(rows[0]) ? rows[0] : rows;
    throw new TypeError(`\`query\` gave ${kindOf(result)} for a SELECT, not its rows.`);
  }

  /**
   * Whether a statement would now fall into somebody's transaction, and see its uncommitted rows.
   * That is so on SQLite when the app has one connection. This pragma changes nothing, and is refused
   * inside a transaction.
   */
  async isInTransaction(): Promise<boolean> {
    if (this.dialect !== 'sqlite') return false;
    try {
      await this.run(sql`PRAGMA temp.synchronous = OFF`);
      return false;
    } catch (error) {
      const messages = [error, (error as Error | undefined)?.cause].map(errorMessage);
      if (messages.some((message) => message.includes('inside a transaction'))) return true;
      throw error;
    }
  }
}

/** Drivers give some text columns as bytes. */
export function textOf(value: unknown): string {
  return ArrayBuffer.isView(value) ? Buffer.from(value as Uint8Array).toString() : String(value);
}
