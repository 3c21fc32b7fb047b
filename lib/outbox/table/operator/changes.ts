import { BLOCKED, IS_BLOCKED } from '../blocked.js';
import { TRANSACTION_TIMEOUT, type Database } from '../database.js';
import { existing } from '../inserts.js';
import { freeKeys } from '../order-keys.js';
import { ENDS_DELAY } from '../row-format.js';
import { idsOf, optionalText } from '../session.js';
import { BATCH, raw, sql, type Sql } from '../sql.js';
import { matching, statesOf, type Filter } from './filter.js';

/** The `failure` of a row that `cancel` has stopped, and not yet deleted. */
const BEING_CANCELLED = 'Its cancellation was cut short. Cancel it again, or retry it.';

/** Changes a page of rows, and says how many it has changed. */
type Change = (ids: readonly string[]) => Promise<number>;

/** The transitions that an operator makes, outside any transaction. Each gives the number of its rows. */
export class Changes {
  constructor(private readonly database: Database) {}

  /** failed → waiting. */
  retry(filter: Filter): Promise<number> {
    const { failed } = statesOf(this.database);
    const set = sql`failure = NULL, attempts_made = 0, crashes = 0, available_at = ${this.now}`;
    return this.inPages(filter, failed, 'oldest first', (ids) => this.update(ids, set, failed));
  }

  /** failed → gone. */
  purge(filter: Filter): Promise<number> {
    const { failed } = statesOf(this.database);
    return this.inPages(filter, failed, 'newest first', (ids) => this.delete(ids, failed));
  }

  /** waiting → waiting, and blocked → blocked, but due at once. */
  runNow(filter: Filter): Promise<number> {
    const { now } = this;
    const { delayed } = statesOf(this.database);
    const isLater = sql`(${delayed} OR available_at > ${raw(BLOCKED)} + ${now})`;
    const set = sql`${ENDS_DELAY},
      available_at = ${now} + CASE WHEN ${IS_BLOCKED} THEN ${raw(BLOCKED)} ELSE 0 END`;
    return this.inPages(filter, isLater, 'oldest first', (ids) => this.update(ids, set, isLater));
  }

  /**
   * waiting or blocked → failed → gone. Of a row that is merely gone, a relay may have run the job,
   * but none takes a failed one. So the count is exact, and a fault in between starts nothing.
   */
  cancel(filter: Filter): Promise<number> {
    const { database } = this;
    const { failed } = statesOf(database);
    const isNotRunning = sql`(COALESCE(owner, '') = '' OR available_at + 0 <= ${this.now})`;
    const mayStart = sql`${isNotRunning} AND available_at + 0 IS NOT NULL`;
    const stop = sql`owner = NULL, available_at = NULL, failure = ${BEING_CANCELLED}`;
    // Newest first, so that no job starts because an earlier one of its key has just gone.
    return this.inPages(filter, isNotRunning, 'newest first', async (ids) => {
      await this.update(ids, stop, mayStart);
      return this.delete(await existing(database, database.root, ids, failed), isNotRunning);
    });
  }

  private get now(): Sql {
    return this.database.dialect.now();
  }

  /** Only rows that a plain `SELECT` has shown are changed, so no open transaction is waited for. */
  private async inPages(
    filter: Filter,
    where: Sql,
    order: 'oldest first' | 'newest first',
    change: Change,
  ): Promise<number> {
    const { database } = this;
    const [direction, beyond] = order === 'oldest first' ? [sql`ASC`, sql`>`] : [sql`DESC`, sql`<`];
    const keyColumn = database.tableVersion === 2 ? sql`, order_key` : sql``;
    const keys = new Set<string | undefined>();
    let count = 0;
    await database.awaitNoTransaction(TRANSACTION_TIMEOUT);
    for (let rest = sql``; ;) {
      const rows = await database.root.select(
        sql`SELECT seq, id${keyColumn} FROM ${database.table}
          WHERE ${matching(database, filter)} AND ${where} ${rest}
          ORDER BY seq ${direction} LIMIT ${raw(BATCH)}`,
      );
      if (rows.length > 0) count += await change(idsOf(rows));
      for (const row of rows) keys.add(optionalText(row.order_key));
      if (rows.length < BATCH) break;
      rest = sql`AND seq ${beyond} ${Number(rows.at(-1)!.seq)}`;
    }
    await freeKeys(
      database,
      [...keys].filter((key) => key !== undefined),
    );
    return count;
  }

  private update(ids: readonly string[], set: Sql, where: Sql): Promise<number> {
    return this.untilNoneMatches(ids, where, () => this.database.update(ids, set, where));
  }

  private delete(ids: readonly string[], where: Sql): Promise<number> {
    return this.untilNoneMatches(ids, where, () => this.database.delete(ids, where));
  }

  private async untilNoneMatches(
    ids: readonly string[],
    where: Sql,
    change: () => Promise<void>,
  ): Promise<number> {
    if (ids.length === 0) return 0;
    const { database } = this;
    const hasLasted = async (): Promise<boolean> =>
      (await existing(database, database.root, ids, where)).length === 0;
    await database.changeAlone(change, hasLasted, TRANSACTION_TIMEOUT);
    return ids.length;
  }
}
