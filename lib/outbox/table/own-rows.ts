import { BLOCKED } from './blocked.js';
import type { Database } from './database.js';
import { hasRowNextInLine } from './order-keys.js';
import { rangeOfWriter } from './ranges.js';
import { textOf, type Row } from './session.js';
import { BATCH, list, raw, sql, type Sql } from './sql.js';

/** Stands in the `schedule` of a row whose latest attempt was snoozed. No JSON string can hold it. */
const SNOOZED = '"snoozed":true,';

/** The value of `schedule` without that mark, and with it. */
export const NOT_SNOOZED = sql`REPLACE(schedule, ${SNOOZED}, '')`;
export const AS_SNOOZED = sql`REPLACE(${NOT_SNOOZED}, ${'"queue":'}, ${`${SNOOZED}"queue":`})`;

/** The condition that this app has written a row, for a table of version 1. */
export function isWrittenBy(writer: string): Sql {
  return sql`schedule LIKE ${`%${writer}%`}`;
}

/** What `drain()` and a shutdown read of the rows that this app has written. */
export class OwnRows {
  constructor(
    private readonly database: Database,
    private readonly writer: string,
  ) {}

  /** Whether a row of these actions is neither failed, nor delayed or snoozed, nor behind such a row. */
  async hasUnfinished(actions: readonly string[]): Promise<boolean> {
    if (actions.length === 0) return false;
    const { database } = this;
    const isOurs = database.isOfAction(actions);
    const condition =
      database.tableVersion === 2
        ? this.isAnyUnfinished(isOurs)
        : this.isAnyUnfinishedInText(isOurs);
    const [{ answer }] = await database.root.select(
      sql`SELECT CASE WHEN ${condition} THEN 1 ELSE 0 END AS answer`,
    );
    return Number(answer) === 1;
  }

  /** The ids of the rows that wait only for their debounce, in pages that the caller may change. */
  async *debouncing(): AsyncGenerator<string[]> {
    const { database, writer } = this;
    const now = database.dialect.now();
    const isOwn = database.tableVersion === 2 ? sql`written_by = ${writer}` : isWrittenBy(writer);
    let after = sql`debounce_key > ''`;
    for (;;) {
      // The other conditions are in forms that leave a planner only the index of the keys.
      const rows = await database.root.select(
        sql`SELECT id, debounce_key, seq, schedule, available_at - ${now} AS time_left FROM ${database.table}
          WHERE ${after} AND CASE WHEN owner IS NULL AND attempts_made = 0 AND available_at > ${now}
            AND available_at < ${raw(BLOCKED)} AND ${isOwn} THEN TRUE END
          ORDER BY debounce_key, seq LIMIT ${raw(BATCH)}`,
      );
      yield rows.filter(waitsOnlyForDebounce).map(({ id }) => textOf(id));
      if (rows.length < BATCH) return;
      const [key, seq] = [textOf(rows.at(-1)!.debounce_key), Number(rows.at(-1)!.seq)];
      after = sql`debounce_key >= ${key} AND (debounce_key > ${key} OR seq > ${seq})`;
    }
  }

  /** In one statement, since a blocked row may be freed at any moment. */
  private isAnyUnfinished(isOurs: Sql): Sql {
    const { database, writer } = this;
    const hasRow = (isDelayed: boolean, time: Sql): Sql =>
      sql`(SELECT seq ${rangeOfWriter(database, writer, isDelayed).where(time, isOurs)} LIMIT 1) IS NOT NULL`;
    const conditions = [
      hasRow(false, sql`available_at < ${raw(BLOCKED)}`),
      hasRow(true, sql`available_at <= ${database.dialect.now()}`),
      hasRowNextInLine(database, writer),
    ];
    return list(conditions, ' OR ');
  }

  /** A table of version 1 has the writer and the kind of a wait only in the text of `schedule`. */
  private isAnyUnfinishedInText(isOurs: Sql): Sql {
    const { table, dialect } = this.database;
    const isDelayed = sql`schedule LIKE ${`%${SNOOZED}%`} OR (schedule LIKE ${'%"dueAt":%'} AND attempts_made = 0)`;
    return sql`EXISTS (SELECT 1 FROM ${table}
      WHERE available_at IS NOT NULL AND ${isWrittenBy(this.writer)} AND ${isOurs}
        AND (owner IS NOT NULL OR available_at <= ${dialect.now()} OR NOT (${isDelayed})))`;
  }
}

/** The row waits for the longer of `delay` and `wait`. A damaged one is left for a claim to fail. */
function waitsOnlyForDebounce(row: Row): boolean {
  try {
    const { delay, wait = 0, snoozed } = JSON.parse(textOf(row.schedule));
    return !snoozed && (delay === undefined || Number(row.time_left) <= wait - delay);
  } catch {
    return true;
  }
}
