import type { HooksOutboxOptions } from '../hooks-outbox.options.js';
import type { Database } from './database.js';
import { list, oneOf, padded, sql, type Sql } from './sql.js';

/**
 * How each database is made to read a few rows of a key, however many the key has. Its planner knows
 * only the average, and one key may have most of the table.
 */
interface KeySql {
  /** A table of the keys, with the column `wanted`. */
  tableOf(keys: readonly string[]): Sql;
  /** From `FROM` to `ORDER BY`: the rows of a key for which `where` holds, oldest first. */
  rowsInOrder(table: Sql, key: Sql, where: Sql): Sql;
  /** From `FROM` to the end of a condition: the rows of the keys that have an owner. */
  ownedRows(table: Sql, keys: readonly string[]): Sql;
}

const arrayOf = (keys: readonly string[]): Sql => sql`string_to_array(${keys.join()}, ${','})`;

const KEY_SQL: Record<HooksOutboxOptions['dialect'], KeySql> = {
  postgres: {
    tableOf: (keys) => sql`(SELECT unnest(${arrayOf(keys)}) AS wanted)`,
    // With a plain `=`, the index on `seq` would give the same order, and might be taken.
    rowsInOrder: (table, key, where) =>
      sql`FROM ${table} WHERE order_key = ANY(ARRAY[CAST(${key} AS TEXT)]) AND ${where}
        ORDER BY order_key, seq`,
    ownedRows: (table, keys) =>
      sql`FROM ${table} WHERE order_key = ANY(${arrayOf(keys)}) AND owner IS NOT NULL`,
  },
  mysql: {
    // ASCII compares with a column of any collation.
    tableOf: (keys) =>
      sql`(${list(
        padded(keys).map((key) => sql`SELECT CONVERT(${key} USING ascii) AS wanted`),
        ' UNION ALL ',
      )})`,
    rowsInOrder: (table, key, where) =>
      sql`FROM ${table} FORCE INDEX (by_order_key) WHERE order_key = ${key} AND ${where}
        ORDER BY seq`,
    ownedRows: byOwner,
  },
  sqlite: {
    tableOf: (keys) =>
      sql`(SELECT column1 AS wanted FROM (VALUES ${list(padded(keys).map((key) => sql`(${key})`))}))`,
    rowsInOrder: (table, key, where) =>
      sql`FROM ${table} WHERE order_key = ${key} AND ${where} ORDER BY seq`,
    ownedRows: byOwner,
  },
};

/** Few rows have an owner. `COALESCE` keeps the planner off the index of the keys. */
function byOwner(table: Sql, keys: readonly string[]): Sql {
  return sql`FROM ${table} WHERE owner > '' AND COALESCE(order_key, '') IN (${oneOf(keys)})`;
}

export function keySqlOf({ options }: Database): KeySql {
  return KEY_SQL[options.dialect];
}
