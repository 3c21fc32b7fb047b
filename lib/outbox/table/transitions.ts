import { chooseRows, CLAIMED_COLUMNS, CRASHES, SUSPECT_AFTER, type ClaimRequest } from './claim.js';
import { MOST_TRIES, TRANSACTION_TIMEOUT, type Database } from './database.js';
import { existing, Inserts } from './inserts.js';
import { asAscii, isWrittenBy } from './row-format.js';
import { idsOf, textOf, type Row } from './session.js';
import { allOf, batchesOf, list, raw, sql, type Sql } from './sql.js';

/** A row, and the token of the claim that has it. */
export interface Claimed {
  readonly id: string;
  readonly owner: string;
}

/** What an app can start now. */
export interface Capacity {
  readonly actions: readonly string[];
  readonly slots: number;
  readonly bytes: number;
  /** How many of the rows may be suspects. */
  readonly suspects: number;
}

export interface ClaimOptions extends Capacity {
  readonly owner: string;
  readonly lease: number;
  /** Set if only the rows that this app has written are wanted. */
  readonly writer: string | undefined;
  /** The rows that this app has already, and their debounce keys. */
  readonly exceptIds: readonly string[];
  readonly exceptKeys: readonly string[];
}

const ALWAYS = sql`1 = 1`;
export const IS_FAILED = sql`available_at IS NULL`;

/**
 * Every change to the table: one method for each arrow between a row's states.
 *
 * | state   | `owner`         | `available_at`      |
 * | ------- | --------------- | ------------------- |
 * | waiting | NULL            | when it is due      |
 * | running | a claim's token | when the lease ends |
 * | failed  | NULL            | NULL                |
 *
 * A running row changes only for the token that has it. So a statement may be sent twice, or late.
 */
export class Transitions {
  readonly inserts: Inserts;

  constructor(private readonly database: Database) {
    this.inserts = new Inserts(database);
  }

  /**
   * waiting → running, in the order in which the rows became due. A running row whose lease has run
   * out is due too. If `claimsInOneStatement`, that statement also finishes the `done` rows.
   */
  async claim(options: ClaimOptions, done: readonly Claimed[]): Promise<Row[]> {
    const { dialect, root, table } = this.database;
    const request = this.requestFor(options);
    if (this.claimsInOneStatement) {
      const deletion =
        done.length > 0 ? dialect.delete(table, idsOf(done), ownedBy(done)) : undefined;
      return dialect.singleStatements!.claim(root, request, deletion);
    }
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const due = await root.select(
        sql`SELECT id, ${dialect.byteLength(sql`job`)} AS size, ${CRASHES} AS crash_count
          FROM ${table} WHERE ${request.where} ORDER BY available_at, seq LIMIT ${raw(request.limit)}`,
      );
      if (due.length === 0) return [];
      const rows = await this.claimByIds(idsOf(chooseRows(due, request)), options);
      // Otherwise another app was faster, and the next rows are worth a try.
      if (rows.length > 0) return rows;
    }
    return [];
  }

  get claimsInOneStatement(): boolean {
    const { dialect, hasOneConnection } = this.database;
    return dialect.singleStatements !== undefined && !hasOneConnection;
  }

  /** running → running, with a new lease. */
  renew(rows: readonly Claimed[], lease: number): Promise<void> {
    return this.updateClaimed(rows, sql`available_at = ${this.inMs(lease)}`);
  }

  /** running → gone: the job is done, or Redis has it. */
  async finish(rows: readonly Claimed[]): Promise<void> {
    for (const batch of batchesOf(rows)) await this.database.delete(idsOf(batch), ownedBy(batch));
  }

  /** running → waiting, for a retry. The app has lived through the job, so it is no suspect. */
  reschedule(rows: readonly Claimed[], wait: number, attemptsMade: number): Promise<void> {
    return this.updateClaimed(
      rows,
      sql`owner = NULL, available_at = ${this.inMs(wait)}, attempts_made = ${attemptsMade}, crashes = 0`,
    );
  }

  /** running → waiting, with no attempt counted: the job did not start, or a shutdown ended it. */
  release(rows: readonly Claimed[], wait: number): Promise<void> {
    return this.updateClaimed(rows, sql`owner = NULL, available_at = ${this.inMs(wait)}`);
  }

  /** running → failed. The counts start again, so that a retry by hand gets all its attempts. */
  async fail(rows: readonly Claimed[], failure: string): Promise<void> {
    const failWith = (text: string): Promise<void> =>
      this.updateClaimed(
        rows,
        sql`owner = NULL, available_at = NULL, attempts_made = 0, crashes = 0, failure = ${text}`,
      );
    try {
      // The database's character set may lack a character of the text.
      await failWith(failure).catch(() => failWith(asAscii(failure)));
    } catch (cause) {
      // An ORM's message may quote the text, and that may quote the job.
      throw new Error('The failure of a job could not be saved.', { cause });
    }
  }

  /** failed → waiting. */
  retry(ids: readonly string[]): Promise<void> {
    const set = sql`failure = NULL, attempts_made = 0, crashes = 0, available_at = ${this.inMs(0)}`;
    return this.changeFailed(ids, () => this.database.update(ids, set, IS_FAILED));
  }

  /** failed → gone. */
  purge(ids: readonly string[]): Promise<void> {
    return this.changeFailed(ids, () => this.database.delete(ids, IS_FAILED));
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

  private changeFailed(ids: readonly string[], change: () => Promise<void>): Promise<void> {
    const { database } = this;
    const hasLasted = async (): Promise<boolean> =>
      ids.length === 0 || (await existing(database, database.root, ids, IS_FAILED)).length === 0;
    return database.changeAlone(change, hasLasted, TRANSACTION_TIMEOUT);
  }

  private get now(): Sql {
    return this.database.dialect.now();
  }

  private inMs(ms: number): Sql {
    return sql`${this.now} + ${Math.ceil(ms)}`;
  }

  private requestFor(options: ClaimOptions): ClaimRequest {
    const { actions, slots, bytes, suspects, owner, lease, writer, exceptIds, exceptKeys } =
      options;
    const filters = [this.database.isOfAction(actions)];
    if (writer) filters.push(isWrittenBy(writer));
    if (suspects === 0) filters.push(sql`${CRASHES} < ${raw(SUSPECT_AFTER)}`);
    if (exceptIds.length > 0) filters.push(sql`id NOT IN (${list(exceptIds)})`);
    if (exceptKeys.length > 0) {
      filters.push(sql`COALESCE(debounce_key, '') NOT IN (${list(exceptKeys)})`);
    }
    // Inside `CASE`, the filters cannot talk a planner out of the index on `available_at`.
    const where = sql`available_at <= ${this.now} AND CASE WHEN ${allOf(filters)} THEN TRUE END`;
    const { table } = this.database;
    return { table, where, limit: slots, bytes, suspects, owner, lease };
  }

  /** Only rows that a plain `SELECT` has shown are changed, so no open transaction is waited for. */
  private async claimByIds(ids: string[], { owner, lease }: ClaimOptions): Promise<Row[]> {
    const { database } = this;
    // MySQL assigns from left to right, so `crashes` has to read `owner` first.
    const set = sql`crashes = ${CRASHES}, owner = ${owner}, available_at = ${this.inMs(lease)}`;
    await database.update(ids, set, sql`available_at <= ${this.now}`);
    await database.throwIfInTransaction();
    const rows = await database.root.select(
      sql`SELECT ${CLAIMED_COLUMNS} FROM ${database.table} WHERE owner = ${owner}`,
    );
    this.inserts.confirm(idsOf(rows));
    return rows.sort((a, b) => ids.indexOf(textOf(a.id)) - ids.indexOf(textOf(b.id)));
  }

  private async updateClaimed(rows: readonly Claimed[], set: Sql): Promise<void> {
    for (const batch of batchesOf(rows)) {
      await this.database.update(idsOf(batch), set, ownedBy(batch));
    }
  }
}

export function ownedBy(rows: readonly { readonly owner: string }[]): Sql {
  return sql`owner IN (${list([...new Set(rows.map(({ owner }) => owner))])})`;
}
