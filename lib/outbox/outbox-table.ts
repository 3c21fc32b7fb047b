import { randomUUID } from 'node:crypto';
import type { QueuedJob } from '../jobs/job-queue.js';
import { list, sql, Sql, textOf, type Database, type Row } from './database.js';
import { columnText, toColumns } from './row-format.js';

/** The most rows that one statement reads or names. */
export const BATCH = 500;
const LIMIT = new Sql([`LIMIT ${BATCH}`]);

/** What the relay needs to choose a row, which is not yet its job. */
export interface Candidate {
  readonly id: string;
  readonly seq: number;
  readonly owner: string | undefined;
  readonly debounceKey: string | undefined;
  /** How often an app has died with the row, its present owner included if that is another. */
  readonly crashes: number;
  /** Whether it is this app's, for long enough that no other can take it during a hand-off. */
  readonly isSafe: boolean;
  /** Whether it has to wait for an older row of its debounce key, which is another app's. */
  readonly isBlocked: boolean;
}

/**
 * The statements on the table, for one app. Those that change rows name them by id, and only ids that
 * a SELECT has shown, so none of them ever waits for another's open transaction.
 */
export class OutboxTable {
  private readonly me = randomUUID();

  constructor(
    private readonly database: Database,
    private readonly lease: number,
  ) {}

  async insert(jobs: readonly QueuedJob[], transaction: unknown): Promise<void> {
    const { table, now } = this.database;
    const rows = jobs.map(
      (job) => sql`(${list(toColumns(job))}, ${this.me}, ${now} + ${this.lease})`,
    );
    await this.database.run(
      sql`INSERT INTO ${table}
        (id, version, action, queue, debounce_key, schedule, job, owner, available_at)
        VALUES ${list(rows)}`,
      transaction,
    );
  }

  /** This app's rows after `seq`, oldest first. */
  own(seq: number, fullQueues: readonly string[]): Promise<Candidate[]> {
    const isBlocked = this.hasOlder(sql`older.owner <> ${this.me}`);
    return this.candidates(sql`owner = ${this.me} AND seq > ${seq}`, isBlocked, fullQueues);
  }

  /** The rows that are nobody's, or whose lease has run out, oldest first. */
  available(fullQueues: readonly string[], mostCrashes: number | undefined): Promise<Candidate[]> {
    const isHealthy =
      mostCrashes === undefined ? sql`` : sql`AND crashes + ${this.crashed} <= ${mostCrashes}`;
    return this.candidates(
      sql`available_at <= ${this.database.now} AND (owner IS NULL OR owner <> ${this.me}) ${isHealthy}`,
      sql`1 = 0`,
      fullQueues,
    );
  }

  /** Makes the rows this app's, or keeps them so. Of several apps that try, one gets each. */
  private claim(ids: readonly string[]): Promise<void> {
    const { now } = this.database;
    // MySQL assigns from left to right, so `crashes` has to read `owner` first.
    return this.update(
      ids,
      sql`crashes = crashes + ${this.crashed}, owner = ${this.me}, available_at = ${now} + ${this.lease}`,
      sql`(owner = ${this.me} OR available_at <= ${now})`,
    );
  }

  /** Claims the rows and gives them whole, oldest first, as far as it gets them and they need not wait. */
  async take(rows: readonly Candidate[]): Promise<Row[]> {
    if (rows.length === 0) return [];
    const unsafe = idsOf(rows.filter(({ isSafe }) => !isSafe));
    await this.claim(unsafe);
    // A claim that has fallen into somebody's transaction may yet be rolled back.
    if (unsafe.length > 0 && (await this.database.isInTransaction())) return [];
    await this.deleteReplaced(idsOf(rows.filter(({ debounceKey }) => debounceKey)));
    const isBlocked = this.hasOlder(sql`(older.owner IS NULL OR older.owner <> ${this.me})`);
    return this.database.select(
      sql`SELECT id, version, action, debounce_key, schedule, job, attempts_made
        FROM ${this.database.table} r
        WHERE id IN (${list(idsOf(rows))}) AND owner = ${this.me} AND NOT (${isBlocked}) ORDER BY seq`,
    );
  }

  /** Extends the leases that are a third gone. */
  async renew(ids: readonly string[]): Promise<void> {
    const soon = sql`${this.database.now} + ${Math.ceil((this.lease * 2) / 3)}`;
    await this.claim(await this.visible(ids, sql`owner = ${this.me} AND available_at <= ${soon}`));
  }

  /** Those of the rows that exist and are this app's. */
  stillOwn(ids: readonly string[]): Promise<string[]> {
    return this.visible(ids, sql`owner = ${this.me}`);
  }

  /** Like `delete`, for rows that may be uncommitted or gone. */
  async cancel(ids: readonly string[], transaction?: unknown): Promise<void> {
    await this.delete(await this.visible(ids, sql`1 = 1`, transaction), transaction);
  }

  async delete(ids: readonly string[], transaction?: unknown, where = sql`1 = 1`): Promise<void> {
    const { dialect, table, byKey } = this.database;
    const from = dialect === 'mysql' ? sql`${table} FROM ${byKey}` : sql`FROM ${table}`;
    for (const batch of batches(ids)) {
      await this.database.run(sql`DELETE ${from} WHERE id IN (${batch}) AND ${where}`, transaction);
    }
  }

  /** Leaves the rows to any app, from `wait` milliseconds on. */
  giveBack(ids: readonly string[], wait: number, attemptsMade?: number): Promise<void> {
    const attempts = attemptsMade === undefined ? sql`` : sql`, attempts_made = ${attemptsMade}`;
    return this.update(
      ids,
      sql`owner = NULL, crashes = 0, available_at = ${this.database.now} + ${wait} ${attempts}`,
    );
  }

  /** The counts start again, so that a retry by hand gets all its attempts. */
  fail(ids: readonly string[], reason: string): Promise<void> {
    const failure = columnText(reason.slice(0, 2000));
    return this.update(
      ids,
      sql`owner = NULL, available_at = NULL, attempts_made = 0, crashes = 0, failure = ${failure}`,
    );
  }

  private get crashed(): Sql {
    return sql`CASE WHEN owner IS NULL OR owner = ${this.me} THEN 0 ELSE 1 END`;
  }

  /** Whether the row `r` has an unfinished older one of its debounce key that meets the condition. */
  private hasOlder(condition: Sql): Sql {
    return sql`r.debounce_key IS NOT NULL AND EXISTS (SELECT 1 FROM ${this.database.table} older
      WHERE older.debounce_key = r.debounce_key AND older.seq < r.seq AND older.failure IS NULL
        AND ${condition})`;
  }

  /** An older row of the same debounce key that is nobody's has not started, so it is replaced. */
  private async deleteReplaced(ids: readonly string[]): Promise<void> {
    if (ids.length === 0) return;
    const { table } = this.database;
    // With `owner IS NULL`, SQLite would take that index, and read a whole backlog for each row.
    const replaced = await this.database.select(
      sql`SELECT older.id
        FROM (SELECT debounce_key, MAX(seq) AS seq FROM ${table}
          WHERE id IN (${list(ids)}) GROUP BY debounce_key) newest
        JOIN ${table} older ON older.debounce_key = newest.debounce_key AND older.seq < newest.seq
        WHERE COALESCE(older.owner, older.failure) IS NULL`,
    );
    await this.delete(idsOf(replaced), undefined, sql`owner IS NULL`);
  }

  private async candidates(
    where: Sql,
    isBlocked: Sql,
    fullQueues: readonly string[],
  ): Promise<Candidate[]> {
    const { table, now } = this.database;
    const hasRoom =
      fullQueues.length > 0 ? sql`AND queue NOT IN (${list(fullQueues.map(columnText))})` : sql``;
    const rows = await this.database.select(
      sql`SELECT id, seq, owner, debounce_key, crashes + ${this.crashed} AS crash_count,
          available_at - ${now} AS lease_left, CASE WHEN ${isBlocked} THEN 1 ELSE 0 END AS blocked
        FROM ${table} r WHERE ${where} ${hasRoom} ORDER BY seq ${LIMIT}`,
    );
    return rows.map((row) => {
      const owner = row.owner ? textOf(row.owner) : undefined;
      return {
        id: textOf(row.id),
        seq: Number(row.seq),
        owner,
        debounceKey: row.debounce_key ? textOf(row.debounce_key) : undefined,
        crashes: Number(row.crash_count),
        isSafe: owner === this.me && Number(row.lease_left) > (this.lease * 2) / 3,
        isBlocked: Number(row.blocked) === 1,
      };
    });
  }

  private async visible(
    ids: readonly string[],
    where: Sql,
    transaction?: unknown,
  ): Promise<string[]> {
    const found: string[] = [];
    for (const batch of batches(ids)) {
      const statement = sql`SELECT id FROM ${this.database.table} WHERE id IN (${batch}) AND ${where}`;
      for (const { id } of await this.database.select(statement, transaction))
        found.push(textOf(id));
    }
    return found;
  }

  private async update(
    ids: readonly string[],
    set: Sql,
    where = sql`owner = ${this.me}`,
  ): Promise<void> {
    const { byKey } = this.database;
    for (const batch of batches(ids)) {
      await this.database.run(sql`UPDATE ${byKey} SET ${set} WHERE id IN (${batch}) AND ${where}`);
    }
  }
}

function idsOf(rows: readonly { id?: unknown }[]): string[] {
  return rows.map(({ id }) => textOf(id));
}

function* batches(ids: readonly string[]): Generator<Sql> {
  for (let at = 0; at < ids.length; at += BATCH) yield list(ids.slice(at, at + BATCH));
}
