import { removeValues } from '../../support/driver-errors.js';
import { kindOf } from '../../support/text.js';
import type { HooksOutboxOptions } from '../hooks-outbox.options.js';
import { Sql } from './sql.js';

export type Row = Record<string, unknown>;

/** Sends statements through the user's `query`, always with the same `transaction`. */
export class Session {
  constructor(
    private readonly options: HooksOutboxOptions,
    private readonly placeholder: (position: number) => string,
    private readonly transaction: unknown,
  ) {}

  async run(statement: Sql): Promise<unknown> {
    const params: unknown[] = [];
    const text = this.render(statement, params);
    try {
      return await this.options.query(text, params, this.transaction);
    } catch (error) {
      removeValues(error);
      throw error;
    }
  }

  async select(statement: Sql): Promise<Row[]> {
    const result = await this.run(statement);
    const rows = rowsIn(result);
    if (rows) return rows;
    throw new TypeError(`\`query\` gave ${kindOf(result)} for a SELECT, not its rows.`);
  }

  /** For a statement that starts with another word, whose rows `query` need not give. */
  async trySelect(statement: Sql): Promise<Row[]> {
    return rowsIn(await this.run(statement)) ?? [];
  }

  private render({ parts, values }: Sql, params: unknown[]): string {
    let text = parts[0];
    values.forEach((value, at) => {
      if (value instanceof Sql) {
        text += this.render(value, params);
      } else {
        params.push(value);
        text += this.placeholder(params.length);
      }
      text += parts[at + 1];
    });
    return text;
  }
}

/** Takes the rows themselves, `{ rows }` as pg gives them, or `[rows, fields]` as mysql2 does. */
function rowsIn(result: unknown): Row[] | undefined {
  const rows = Array.isArray(result) ? result : (result as { rows?: unknown } | undefined)?.rows;
  if (!Array.isArray(rows)) return undefined;
  return withOwnNames(Array.isArray(rows[0]) ? rows[0] : rows);
}

/** Some clients rename result columns, to `attemptsMade` or `attempts-made`. Ours are in snake case. */
function withOwnNames(rows: Row[]): Row[] {
  const names = Object.keys(Object(rows[0]));
  if (!names.some((name) => /[A-Z-]/.test(name))) return rows;
  const ownNames = names.map((name) => name.replace(/(?<=[a-z])(?=[A-Z])|-/g, '_').toLowerCase());
  return rows.map((row) => Object.fromEntries(names.map((name, at) => [ownNames[at], row[name]])));
}

/** Drivers give some text columns as bytes. */
export function textOf(value: unknown): string {
  return ArrayBuffer.isView(value) ? Buffer.from(value as Uint8Array).toString() : String(value);
}

export function optionalText(value: unknown): string | undefined {
  return value === null || value === undefined ? undefined : textOf(value);
}

/** Drivers give large integers as strings, as `bigint`s or as decimal objects. */
export function optionalNumber(value: unknown): number | undefined {
  return value === null || value === undefined ? undefined : Number(value);
}

export function idsOf(rows: readonly { id?: unknown }[]): string[] {
  return rows.map(({ id }) => textOf(id));
}
