import { BLOCKED, LONGEST_WAIT } from './blocked.js';
import type { ClaimRequest } from './claim.js';
import { Claims, type Claim } from './claims.js';
import { asAscii, textValue } from './column-text.js';
import { type Database } from './database.js';
import { Inserts } from './inserts.js';
import { AS_SNOOZED, NOT_SNOOZED } from './own-rows.js';
import { idsOf, optionalText, type Row, type Session } from './session.js';
import { BATCH, batchesOf, list, oneOf, padded, sql, type Sql } from './sql.js';

/** A row, and the token of the claim that has it. */
export interface Claimed {
  readonly id: string;
  readonly owner: string;
}

/** With the `available_at` that it had before the claim. */
export type Released = Claimed & { readonly dueAt: number };
export type Postponed = Claimed & { readonly wait: number };
export type Failed = Claimed & { readonly error: string };
export type Rescheduled = Postponed & Failed & { readonly attemptsMade: number };

/** How many rows share a statement in which each has values of its own. */
const BATCH_WITH_VALUES = 128;

const ALWAYS = sql`1 = 1`;

/**
 * The states of a row, and every transition between them.
 *
 * | state   | `owner`         | `available_at`                 |
 * | ------- | --------------- | ------------------------------ |
 * | waiting | NULL            | when it is due                 |
 * | running | a claim's token | when the lease ends            |
 * | blocked | NULL            | when it is due, plus `BLOCKED` |
 * | failed  | NULL            | NULL                           |
 *
 * ```mermaid
 * stateDiagram-v2
 *   [*] --> waiting: insert
 *   [*] --> running: insert, with a reservation
 *   waiting --> waiting: skipWait, runNow
 *   waiting --> running: claim
 *   waiting --> blocked: blockAfter
 *   waiting --> failed: cancel, before it deletes
 *   waiting --> [*]: takeBack, replace
 *   running --> running: renew, or a claim after the lease has ended
 *   running --> waiting: release, unreserve, postpone, snooze, reschedule
 *   running --> blocked: block
 *   running --> failed: fail
 *   running --> [*]: finish, finishIn, or replace before its job has started
 *   blocked --> blocked: runNow
 *   blocked --> waiting: unblock
 *   blocked --> failed: cancel, before it deletes
 *   failed --> waiting: retry
 *   failed --> [*]: purge, replace, cancel
 * ```
 *
 * Each arrow is a method of that name. Those that are not here are in `inserts.ts`, in `order-keys.ts`,
 * or in `operator/changes.ts`. A row whose lease has ended counts as waiting.
 *
 * A running row changes only for the token that has it. So a statement may be sent twice, or late.
 */
export class Transitions {
  readonly inserts: Inserts;
  private readonly claims: Claims;

  constructor(private readonly database: Database) {
    this.inserts = new Inserts(database);
    this.claims = new Claims(database);
  }

  /** waiting → running. */
  async claim(request: ClaimRequest): Promise<Claim> {
    const claim = await this.claims.claim(request);
    if (this.database.hasOneConnection) this.inserts.confirm(idsOf(claim.rows));
    return claim;
  }

  reservedRows(owner: string, lease: number): Promise<Row[]> {
    return this.claims.reservedRows(owner, lease);
  }

  /** running → running, with a new lease. */
  renew(rows: readonly Claimed[], lease: number): Promise<void> {
    return this.update(rows, BATCH, () => sql`available_at = ${this.now} + ${lease}`);
  }

  /** running → gone: the job is done, or Redis has it. */
  async finish(rows: readonly Claimed[]): Promise<void> {
    const { database } = this;
    for (const batch of batchesOf(rows)) {
      await database.change(
        database.dialect.deleteOwned(database.table, idsOf(batch), ownedBy(batch)),
      );
    }
  }

  /**
   * running → gone, once the session's transaction commits. Says whether the claim still had the row.
   * It goes by the key alone: under `SERIALIZABLE`, a look at `owner`'s index conflicts with other jobs.
   */
  async finishIn(session: Session, { id, owner }: Claimed): Promise<boolean> {
    const { table } = this.database;
    const { forUpdate } = this.database.dialect;
    const [row] = await session.select(
      sql`SELECT owner FROM ${table} WHERE id = ${id} ${forUpdate}`,
    );
    if (optionalText(row?.owner) !== owner) return false;
    await session.run(sql`DELETE FROM ${table} WHERE id = ${id}`);
    return true;
  }

  /** running → waiting, in the place that it had: the job did not start, or was aborted. */
  release(rows: readonly Released[]): Promise<void> {
    // A millisecond earlier: on MariaDB, going back to an earlier value can wait for a user's lock.
    return this.giveBack(rows, (batch) => this.numbers(batch, ({ dueAt }) => dueAt - 1));
  }

  /** running → blocked, behind another job of its key. */
  block(rows: readonly Released[]): Promise<void> {
    const blockedAt = ({ dueAt }: Released): number => Math.max(0, dueAt - 1) + BLOCKED;
    return this.giveBack(rows, (batch) => this.numbers(batch, blockedAt));
  }

  /** running → waiting, for a while: the job did not start. */
  postpone(rows: readonly Postponed[]): Promise<void> {
    return this.giveBack(rows, (batch) => this.afterWaits(batch));
  }

  /** running → waiting, as for a `delay`. No attempt is counted. */
  snooze(rows: readonly Postponed[]): Promise<void> {
    const set = sql`, crashes = 0, schedule = ${AS_SNOOZED}${this.ifVersion2(sql`is_delayed = 1`)}`;
    return this.giveBack(rows, (batch) => sql`${this.afterWaits(batch)}${set}`);
  }

  /** running → waiting, for a retry. The app has lived through the job, so it is no suspect. */
  reschedule(rows: readonly Rescheduled[]): Promise<void> {
    return this.updateWithErrors(rows, (batch, errors) => {
      const attemptsMade = this.numbers(batch, (row) => row.attemptsMade);
      return sql`owner = NULL, available_at = ${this.afterWaits(batch)}, attempts_made = ${attemptsMade},
        crashes = 0, schedule = ${NOT_SNOOZED}${this.ifVersion2(sql`last_error = ${errors}`)}`;
    });
  }

  /** running → failed. The counts start again, so that a retry by hand gets all its attempts. */
  fail(rows: readonly Failed[]): Promise<void> {
    // MySQL assigns from left to right, so this comes before the count starts again.
    const attempts = this.ifVersion2(sql`attempts_at_failure = attempts_made + 1`);
    return this.updateWithErrors(
      rows,
      (
        _,
        errors,
      ) => sql`owner = NULL, available_at = NULL${attempts}, attempts_made = 0, crashes = 0,
        failure = ${errors}${this.ifVersion2(sql`last_error = ${errors}`)}`,
    );
  }

  /** waiting or failed → gone, for a newer job of the same debounce key. */
  async replace(ids: readonly string[]): Promise<void> {
    this.inserts.confirm(ids);
    // Also if another app has claimed one just now. It will find the row gone, and not start it.
    await this.database.delete(ids, ALWAYS);
    // Inside a transaction the rows would look deleted, and come back with its rollback.
    await this.database.throwIfInTransaction();
  }

  /** waiting → waiting, and due at once. */
  skipWait(ids: readonly string[]): Promise<void> {
    const { now } = this;
    const isInFirstWait = sql`owner IS NULL AND attempts_made = 0 AND available_at > ${now}`;
    return this.database.update(ids, sql`available_at = ${now}`, isInFirstWait);
  }

  private get now(): Sql {
    return this.database.dialect.now();
  }

  private ifVersion2(assignment: Sql): Sql {
    return this.database.tableVersion === 2 ? sql`, ${assignment}` : sql``;
  }

  private afterWaits(rows: readonly Postponed[]): Sql {
    const waits = this.numbers(rows, ({ wait }) => Math.min(Math.ceil(wait), LONGEST_WAIT));
    return sql`${this.now} + ${waits}`;
  }

  private numbers<Row extends Claimed>(rows: readonly Row[], valueOf: (row: Row) => number): Sql {
    return eachOwn(rows, valueOf, (value) => this.database.dialect.integer(value));
  }

  private giveBack<Row extends Claimed>(
    rows: readonly Row[],
    availableAt: (batch: Row[]) => Sql,
  ): Promise<void> {
    const set = (batch: Row[]): Sql => sql`owner = NULL, available_at = ${availableAt(batch)}`;
    return this.update(rows, BATCH_WITH_VALUES, set);
  }

  private async updateWithErrors<Row extends Failed>(
    rows: readonly Row[],
    set: (batch: Row[], errors: Sql) => Sql,
  ): Promise<void> {
    const write = (textOf: (row: Row) => string): Promise<void> =>
      this.update(rows, BATCH_WITH_VALUES, (batch) =>
        set(
          batch,
          eachOwn(batch, textOf, (text) => textValue(this.database, text)),
        ),
      );
    try {
      // The database's character set may lack a character of a text.
      await write(({ error }) => error).catch(() => write(({ error }) => asAscii(error)));
    } catch (cause) {
      // An ORM's message may quote the text, and that may quote the job.
      throw new Error('The failure of a job could not be saved.', { cause });
    }
  }

  private async update<Row extends Claimed>(
    rows: readonly Row[],
    batchSize: number,
    set: (batch: Row[]) => Sql,
  ): Promise<void> {
    for (const batch of batchesOf(rows, batchSize)) {
      await this.database.update(idsOf(batch), set(batch), ownedBy(batch));
    }
  }
}

export function ownedBy(rows: readonly { readonly owner: string }[]): Sql {
  return sql`owner IN (${oneOf([...new Set(rows.map(({ owner }) => owner))])})`;
}

/** An expression that gives each of the rows its own value. */
function eachOwn<Row extends Claimed, Value>(
  rows: readonly Row[],
  valueOf: (row: Row) => Value,
  toSql: (value: Value) => Sql,
): Sql {
  const first = valueOf(rows[0]);
  if (rows.every((row) => valueOf(row) === first)) return toSql(first);
  const cases = padded(rows).map((row) => sql`WHEN ${row.id} THEN ${toSql(valueOf(row))}`);
  return sql`CASE id ${list(cases, ' ')} END`;
}
