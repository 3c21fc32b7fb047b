import { BLOCKED } from '../blocked.js';
import { columnText, readText, selectText } from '../column-text.js';
import type { Database } from '../database.js';
import { optionalNumber, textOf, type Row } from '../session.js';
import { list, raw, sql, type Sql } from '../sql.js';
import { matching, statesOf, type Filter, type OutboxRowState } from './filter.js';

/** What `HooksOutbox.stats` gives, for the whole table. */
export interface OutboxStats {
  /** Rows that are due, and that no app has started. */
  waiting: number;
  /** Rows that wait for their `delay`, a debounce, a `Snooze` or a retry. */
  delayed: number;
  /** Rows that a relay has found behind an earlier job of their key. It is always given. */
  blocked?: number;
  /** Rows whose job an app has started, or is about to. */
  running: number;
  /** Rows that `failed` lists. */
  failed: number;
  /** How long the oldest waiting row has been due. It is 0 if there is none. */
  lagMs: number;
}

/** A row whose job has failed for good. */
export interface FailedOutboxRow {
  /** The `jobId`. */
  id: string;
  /** The name of the job's action. */
  action: string;
  /** The error's message, and those of its causes. */
  failure: string;
}

/** A job in the outbox, as `HooksOutbox.list` gives it. */
export interface OutboxRow {
  /** The `jobId`. */
  id: string;
  /** The name of the job's action. */
  action: string;
  state: OutboxRowState;
  /** How many attempts have failed. */
  attemptsMade: number;
  /** When it may start. It is `null` while it is running, and once it has failed. */
  dueAt: Date | null;
  /** The message of the last attempt's error, and those of its causes. */
  error: string | null;
  /** The stored job, with the hook's contents. If it is not JSON, this is its text. */
  job: any;
  /** Its place in the order of writing. `after` needs only this. */
  seq: number;
}

export interface Page {
  readonly afterSeq: number | undefined;
  readonly limit: number;
}

/** What an operator reads of the table. None of it locks a row. */
export class Views {
  constructor(private readonly database: Database) {}

  /** In one statement, on the indexes. A row that SQL has set to 0 has no known lag. */
  async stats(): Promise<OutboxStats> {
    const { dialect, root, table } = this.database;
    const now = dialect.now();
    const states = statesOf(this.database);
    const count = (where: Sql): Sql => sql`(SELECT COUNT(*) FROM ${table} WHERE ${where})`;
    const [row] = await root.select(
      sql`SELECT ${count(states.waiting)} AS waiting_rows,
        ${count(sql`available_at > ${now} AND available_at < ${raw(BLOCKED)}`)} AS later_rows,
        ${count(states.blocked)} AS blocked_rows,
        ${count(states.running)} AS running_rows,
        ${count(states.failed)} AS failed_rows,
        ${now} - (SELECT MIN(available_at) FROM ${table} WHERE available_at > 0) AS lag_ms`,
    );
    const running = Number(row.running_rows);
    return {
      waiting: Number(row.waiting_rows),
      delayed: Number(row.later_rows) - running,
      blocked: Number(row.blocked_rows),
      running,
      failed: Number(row.failed_rows),
      lagMs: Math.max(0, optionalNumber(row.lag_ms) ?? 0),
    };
  }

  async rows(filter: Filter, page: Page): Promise<OutboxRow[]> {
    const isVersion2 = this.database.tableVersion === 2;
    const error = isVersion2 ? sql`COALESCE(failure, last_error)` : sql`failure`;
    const attempts = isVersion2
      ? sql`CASE WHEN available_at IS NULL THEN attempts_at_failure ELSE attempts_made END`
      : sql`attempts_made`;
    const states = Object.entries(statesOf(this.database));
    const cases = states.map(([name, where]) => sql`WHEN ${where} THEN ${raw(`'${name}'`)}`);
    const columns = sql`CASE ${list(cases, ' ')} END AS row_state, ${attempts} AS attempt_count,
      available_at, ${selectText(this.database, error)} AS error_text, job`;
    return (await this.select(columns, filter, page)).map((row) => this.toOutboxRow(row));
  }

  async failedRows(action: string | undefined, page: Page): Promise<FailedOutboxRow[]> {
    const failure = sql`${selectText(this.database, sql`failure`)} AS error_text`;
    const rows = await this.select(failure, { action, state: 'failed' }, page);
    return rows.map((row) => ({ ...this.namesOf(row), failure: this.errorOf(row) ?? '' }));
  }

  async seqOf(id: string): Promise<number | undefined> {
    const { root, table } = this.database;
    const [row] = await root.select(sql`SELECT seq FROM ${table} WHERE id = ${columnText(id)}`);
    return optionalNumber(row?.seq);
  }

  private select(columns: Sql, filter: Filter, { afterSeq, limit }: Page): Promise<Row[]> {
    const { database } = this;
    const isLater = afterSeq === undefined ? sql`` : sql`AND seq > ${afterSeq}`;
    return database.root.select(
      sql`SELECT seq, id, ${selectText(database, sql`action`)} AS action_name, ${columns}
        FROM ${database.table} WHERE ${matching(database, filter)} ${isLater}
        ORDER BY seq LIMIT ${raw(limit)}`,
    );
  }

  private toOutboxRow(row: Row): OutboxRow {
    const state = textOf(row.row_state) as OutboxRowState;
    const hasDueTime = state !== 'running' && state !== 'failed';
    return {
      ...this.namesOf(row),
      state,
      attemptsMade: optionalNumber(row.attempt_count) ?? 0,
      dueAt: hasDueTime ? new Date(Number(row.available_at) % BLOCKED) : null,
      error: this.errorOf(row),
      job: parsedIfJson(textOf(row.job)),
      seq: Number(row.seq),
    };
  }

  private namesOf(row: Row): { id: string; action: string } {
    return { id: textOf(row.id), action: readText(this.database, row.action_name) };
  }

  private errorOf({ error_text: text }: Row): string | null {
    return text === null || text === undefined ? null : readText(this.database, text);
  }
}

/** A damaged row is just the one that an operator is looking for. */
function parsedIfJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
