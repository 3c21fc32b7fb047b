import { hasCode } from '../../../support/driver-errors.js';
import { textOf, type Session } from '../session.js';
import { list, oneOf, padded, raw, sql, type Sql } from '../sql.js';
import { Dialect, type IndexRange, type RangeSql, type TableName } from './dialect.js';

const RECORD_HAS_CHANGED = '1020';
const SYNTAX_ERROR = '1064';
const NO_SUCH_TABLE = '1146';
const LOCK_WAIT_TIMEOUT = '1205';
const DEADLOCK = '1213';

/** MySQL and MariaDB. */
export class MySql extends Dialect {
  readonly keyColumns = 'seq BIGINT NOT NULL AUTO_INCREMENT UNIQUE,\n  id VARCHAR(36) PRIMARY KEY';
  override readonly longText = 'LONGTEXT';
  override readonly tableOptions = ' ENGINE=InnoDB DEFAULT CHARSET=utf8mb4';
  override readonly commitsOnCreate = true;

  override quote(identifier: string): string {
    return `\`${identifier.replaceAll('`', '``')}\``;
  }

  now(): Sql {
    return sql`(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)`;
  }

  byteLength(text: Sql): Sql {
    return sql`LENGTH(${text})`;
  }

  /** The default collations take `mail` and `Mail` for the same. */
  override exact(text: Sql): Sql {
    return sql`CAST(CONVERT(${text} USING utf8mb4) AS BINARY)`;
  }

  override range(table: Sql, range: IndexRange): RangeSql {
    return super.range(sql`${table} FORCE INDEX (${raw(range.index)})`, range);
  }

  echo(text: string): Sql {
    return sql`SELECT ${text} AS echo, CONNECTION_ID() AS mark`;
  }

  async findTable(session: Session, { schema, name }: TableName): Promise<TableName | undefined> {
    const [found] = await session.select(
      sql`SELECT table_schema AS schema_name FROM information_schema.tables
        WHERE table_schema = ${schema ?? sql`DATABASE()`} AND table_name = ${name}`,
    );
    return found && { schema: textOf(found.schema_name), name };
  }

  columnsOf({ schema, name }: TableName): Sql {
    return sql`SELECT column_name AS name FROM information_schema.columns
      WHERE table_schema = ${schema} AND table_name = ${name}`;
  }

  /** A scan of a small table would lock, or wait for, every uncommitted row. */
  override update(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    return super.update(sql`${table} FORCE INDEX (PRIMARY)`, ids, set, where);
  }

  /** With a `LIMIT`, the inner `SELECT` is not merged into the `UPDATE`, which would wait. */
  override updateUnlocked(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    const unlocked = sql`SELECT id AS unlocked_id FROM ${table} FORCE INDEX (PRIMARY)
      WHERE id IN (${oneOf(ids)}) ${this.limit(ids.length)} FOR UPDATE SKIP LOCKED`;
    return sql`UPDATE (${unlocked}) AS unlocked
      STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON id = unlocked_id SET ${set} WHERE ${where}`;
  }

  /** It came with MySQL 8 and MariaDB 10.6. */
  override lacksSkipLocked(error: unknown): boolean {
    return hasCode(error, SYNTAX_ERROR);
  }

  /** `DELETE` may scan in spite of `FORCE INDEX`. A join looks each row up by its key. */
  override delete(table: Sql, ids: readonly string[], where: Sql): Sql {
    // In the order in which `update` locks. ASCII compares with a column of any collation.
    const wanted = padded(ids.toSorted()).map(
      (id) => sql`SELECT CONVERT(${id} USING ascii) AS wanted_id`,
    );
    return sql`DELETE ${table} FROM (${list(wanted, ' UNION ALL ')}) AS wanted
      STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON id = wanted_id WHERE ${where}`;
  }

  isConflict(error: unknown): boolean {
    return hasCode(error, DEADLOCK, LOCK_WAIT_TIMEOUT, RECORD_HAS_CHANGED);
  }

  isMissingTable(error: unknown): boolean {
    return hasCode(error, NO_SUCH_TABLE);
  }
}
