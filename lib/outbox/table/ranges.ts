import { textValue } from './column-text.js';
import type { Database } from './database.js';
import type { IndexRange } from './dialects/dialect.js';
import { allOf, list, raw, sql, type Sql } from './sql.js';

/** SQLite takes only so many parts in one `UNION`. */
const MOST_PARTS = 100;

/**
 * Rows that lie side by side in an index, in the order of `available_at` and `seq`. To read the first
 * of them costs the same, whatever else the table holds.
 */
export interface Range {
  /** From `FROM` to the end of `ORDER BY`. */
  where(...conditions: Sql[]): Sql;
}

/** The rows of one action. It needs a table of version 2. */
export function rangeOfAction(database: Database, action: string): Range {
  // In the index, the name may be cut short, and may equal another that differs in case.
  const isExact = database.options.dialect === 'mysql' ? [database.isOfAction([action])] : [];
  const value = textValue(database, action);
  return indexed(
    database,
    { index: 'by_action', column: sql`action`, value, fixedColumns: [] },
    isExact,
  );
}

/** The rows that one app has written, and that do or do not wait for a delay. It needs version 2. */
export function rangeOfWriter(database: Database, writer: string, isDelayed: boolean): Range {
  const flag = sql`is_delayed = ${raw(isDelayed ? 1 : 0)}`;
  const range = { index: 'by_writer', column: sql`written_by`, value: sql`${writer}` };
  return indexed(database, { ...range, fixedColumns: [sql`is_delayed`] }, [flag]);
}

/** All the rows. The first condition is on `available_at`, and the others cost a read of each row. */
export function rangeOfTable({ table }: Database): Range {
  return {
    // Inside `CASE`, the filters cannot talk a planner out of the index on `available_at`.
    where: (time, ...filters) => sql`FROM ${table}
      WHERE ${time} AND CASE WHEN ${allOf([sql`1 = 1`, ...filters])} THEN TRUE END
      ORDER BY available_at, seq`,
  };
}

/** One `SELECT` of the rows of several, each of which has its own order and limit. */
export function unionOf(selects: readonly Sql[]): Sql {
  if (selects.length === 1) return selects[0];
  if (selects.length > MOST_PARTS) {
    return unionOf([unionOf(selects.slice(0, MOST_PARTS)), ...selects.slice(MOST_PARTS)]);
  }
  const parts = selects.map((select, at) => sql`SELECT * FROM (${select}) AS part_${raw(at)}`);
  return list(parts, ' UNION ALL ');
}

function indexed({ dialect, table }: Database, range: IndexRange, more: Sql[]): Range {
  const { from, isInRange, order } = dialect.range(table, range);
  return {
    where: (...conditions) =>
      sql`FROM ${from} WHERE ${allOf([isInRange, ...more, ...conditions])} ORDER BY ${order}`,
  };
}
