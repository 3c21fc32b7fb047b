import { BLOCKED } from './blocked.js';
import { readText, selectText } from './column-text.js';
import type { Database } from './database.js';
import { rangeOfAction, unionOf } from './ranges.js';
import { idsOf, optionalNumber, optionalText, textOf, type Row } from './session.js';
import { BATCH, batchesOf, oneOf, raw, sql, type Sql } from './sql.js';
import { ownedBy, type Claimed } from './transitions.js';

/** `owner IS NULL` would make SQLite take the index on `owner`, and read every waiting row. */
const HAS_NO_OWNER = sql`COALESCE(owner, '') = ''`;

/** How many rows one look at some debounce keys gives at most. */
export const KEY_ROWS_LIMIT = 4 * BATCH;

/** A row of a debounce key. */
export interface KeyRow {
  readonly id: string;
  readonly key: string;
  readonly owner: string | undefined;
  /** `expired` is a running row whose lease has run out. */
  readonly state: 'waiting' | 'running' | 'expired' | 'failed';
}

export interface Poll {
  /** How long the oldest due row, of any action, has been due. Absent if there is none. */
  readonly dueFor: number | undefined;
  /** Milliseconds until the next row of this app's actions is due, if that is before the next poll. */
  readonly nextDueIn: number | undefined;
  readonly hasBlockedRows: boolean;
}

/** What the relay reads. None of it locks a row, or reads a job. */
export class Queries {
  constructor(private readonly database: Database) {}

  /** One statement, on the index of `available_at`. */
  async poll(actions: readonly string[], pollInterval: number): Promise<Poll> {
    const { table } = this.database;
    const { now } = this;
    const isOurs = actions.length > 0 ? this.database.isOfAction(actions) : sql`1 = 0`;
    const [row] = await this.select(
      sql`SELECT ${now} - (SELECT MIN(available_at) FROM ${table}) AS due_for,
        (SELECT MAX(available_at) FROM ${table}) AS latest,
        (SELECT available_at FROM ${table}
          WHERE available_at > ${now} AND available_at < ${now} + ${pollInterval}
            AND ${HAS_NO_OWNER} AND ${isOurs}
          ORDER BY available_at LIMIT 1) - ${now} AS next_due_in`,
    );
    const dueFor = optionalNumber(row.due_for) ?? -1;
    return {
      dueFor: dueFor < 0 ? undefined : dueFor,
      nextDueIn: optionalNumber(row.next_due_in),
      hasBlockedRows: Number(row.latest) >= BLOCKED,
    };
  }

  /** Those of the actions that may have a due row. A table of version 1 cannot tell without a scan. */
  async dueActions(actions: readonly string[]): Promise<readonly string[]> {
    const { database } = this;
    if (database.tableVersion === 1 || actions.length === 0) return actions;
    const isDue = sql`available_at <= ${this.now}`;
    const firstRows = actions.map(
      (name, at) =>
        sql`SELECT ${raw(at)} AS action_number ${rangeOfAction(database, name).where(isDue)} LIMIT 1`,
    );
    return (await this.select(unionOf(firstRows))).map((row) => actions[Number(row.action_number)]);
  }

  /** The actions with a row that has been due for `ms`. A row that SQL has retried has no known age. */
  async overdueActions(ms: number): Promise<{ action: string; hasKnownAge: boolean }[]> {
    const { database } = this;
    const rows = await this.select(
      sql`SELECT ${selectText(database, sql`action`)} AS action_name, MAX(available_at) AS latest FROM ${database.table}
        WHERE available_at <= ${this.now} - ${ms} GROUP BY action`,
    );
    return rows.map((row) => ({
      action: readText(database, row.action_name),
      hasKnownAge: Number(row.latest) > 0,
    }));
  }

  /** The rows that these claims still have, with the milliseconds that each lease has left. */
  async claimedRows(
    claims: readonly { readonly owner: string }[],
  ): Promise<(Claimed & { leaseLeft: number })[]> {
    const found: Row[] = [];
    for (const batch of batchesOf(claims)) {
      const rows = await this.select(
        sql`SELECT id, owner, available_at - ${this.now} AS lease_left
          FROM ${this.database.table} WHERE ${ownedBy(batch)}`,
      );
      found.push(...rows);
    }
    return found.map((row) => ({
      id: textOf(row.id),
      owner: textOf(row.owner),
      leaseLeft: Number(row.lease_left),
    }));
  }

  /** The committed rows of these debounce keys, key by key and newest first. */
  async rowsOfKeys(keys: readonly string[]): Promise<{ rows: KeyRow[]; isComplete: boolean }> {
    const { database } = this;
    const statement = sql`SELECT id, debounce_key, owner, available_at - ${this.now} AS time_left
      FROM ${database.table} WHERE debounce_key IN (${oneOf(keys)})
      ORDER BY debounce_key DESC, seq DESC LIMIT ${raw(KEY_ROWS_LIMIT)}`;
    let rows = await this.select(statement);
    const isComplete = rows.length < KEY_ROWS_LIMIT;
    if (database.hasOneConnection) {
      // A row that is there before and after a moment with no transaction is committed.
      await database.throwIfInTransaction();
      const lasting = new Set(idsOf(await this.select(statement)));
      rows = rows.filter(({ id }) => lasting.has(textOf(id)));
    }
    return { rows: rows.map(toKeyRow), isComplete };
  }

  private get now(): Sql {
    return this.database.dialect.now();
  }

  private select(statement: Sql): Promise<Row[]> {
    return this.database.root.select(statement);
  }
}

function toKeyRow(row: Row): KeyRow {
  const owner = optionalText(row.owner);
  const state = stateOf(owner, optionalNumber(row.time_left));
  return { id: textOf(row.id), key: textOf(row.debounce_key), owner, state };
}

function stateOf(owner: string | undefined, timeLeft: number | undefined): KeyRow['state'] {
  if (timeLeft === undefined) return 'failed';
  if (owner === undefined) return 'waiting';
  return timeLeft > 0 ? 'running' : 'expired';
}
