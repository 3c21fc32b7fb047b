import { hasCode } from '../../../support/driver-errors.js';
import { textOf, type Session } from '../session.js';
import { list, sql, type Sql } from '../sql.js';
import { Dialect, sharesConnection, type TableName, type TransactionCheck } from './dialect.js';

const RECORD_HAS_CHANGED = '1020';
const NO_SUCH_TABLE = '1146';
const LOCK_WAIT_TIMEOUT = '1205';
const DEADLOCK = '1213';
const TRANSACTION_IN_PROGRESS = '1568';

/** The bit of the protocol's `serverStatus`. */
const STATUS_IN_TRANSACTION = 1;

/** MySQL and MariaDB. */
export class MySql extends Dialect {
  readonly keyColumns = 'seq BIGINT NOT NULL AUTO_INCREMENT UNIQUE,\n  id VARCHAR(36) PRIMARY KEY';
  override readonly longText = 'LONGTEXT';
  override readonly tableOptions = ' ENGINE=InnoDB DEFAULT CHARSET=utf8mb4';
  override readonly commitsOnCreate = true;
  private showsServerStatus = true;
  private isMariaDb: boolean | undefined;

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

  async inspect(root: Session): Promise<{ hasOneConnection: boolean }> {
    const slowId = sql`SELECT CONNECTION_ID() AS id, SLEEP(0.02) AS slept`;
    return { hasOneConnection: await sharesConnection(root, slowId) };
  }

  async isInTransaction(session: Session): Promise<boolean> {
    if (this.showsServerStatus) {
      const status = serverStatusOf(await session.run(sql`DO 0`));
      if (status !== undefined) return (status & STATUS_IN_TRANSACTION) !== 0;
      this.showsServerStatus = false;
    }
    if (this.isMariaDb === undefined) {
      const [{ version }] = await session.select(sql`SELECT VERSION() AS version`);
      this.isMariaDb = textOf(version).includes('MariaDB');
    }
    if (this.isMariaDb) {
      const [{ flag }] = await session.select(sql`SELECT @@in_transaction AS flag`);
      return Number(flag) === 1;
    }
    // MySQL has no such variable. This sets what is the default, and is refused in a transaction.
    try {
      await session.run(sql`SET TRANSACTION READ WRITE`);
      return false;
    } catch (error) {
      if (hasCode(error, TRANSACTION_IN_PROGRESS)) return true;
      throw error;
    }
  }

  /** A transaction has no id that a user may read, but a connection counts its statements. */
  async markTransaction(session: Session): Promise<TransactionCheck> {
    const before = await readCounters(session);
    return async (later) => {
      if (!(await this.isInTransaction(later))) return false;
      const now = await readCounters(later);
      // The rows are gone with an earlier savepoint. Under SERIALIZABLE, a look would lock their gap.
      const isRolledBack = now.savepointsKept < before.savepointsKept;
      if (now.transaction !== before.transaction || isRolledBack) return false;
      return now.hasCounters ? true : 'unsure';
    };
  }

  /** A scan of a small table would lock, or wait for, every uncommitted row. */
  override update(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    return super.update(sql`${table} FORCE INDEX (PRIMARY)`, ids, set, where);
  }

  /** `DELETE` may scan in spite of `FORCE INDEX`. A join looks each row up by its key. */
  override delete(table: Sql, ids: readonly string[], where: Sql): Sql {
    // In the order in which `update` locks. ASCII compares with a column of any collation.
    const wanted = ids.toSorted().map((id) => sql`SELECT CONVERT(${id} USING ascii) AS wanted_id`);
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

/** mysql2 gives a header, which some clients pass on alone and some as `[header, fields]`. */
function serverStatusOf(result: unknown): number | undefined {
  const { serverStatus } = Object(Array.isArray(result) ? result[0] : result);
  return typeof serverStatus === 'number' ? serverStatus : undefined;
}

async function readCounters(
  session: Session,
): Promise<{ transaction: string; savepointsKept: number; hasCounters: boolean }> {
  const [{ id }] = await session.select(sql`SELECT CONNECTION_ID() AS id`);
  const rows = await session.trySelect(
    sql`SHOW SESSION STATUS WHERE Variable_name IN
      ('Com_begin', 'Com_commit', 'Com_savepoint', 'Com_rollback_to_savepoint')`,
  );
  // By position, since some ORMs have no names for the columns of `SHOW`.
  const pairs = rows.map((row) => Object.values(Object(row)).map(textOf));
  const count = (name: string): number => Number(pairs.find(([key]) => key === name)?.[1] ?? 0);
  return {
    transaction: [Number(id), count('Com_begin'), count('Com_commit')].join(),
    savepointsKept: count('Com_savepoint') - count('Com_rollback_to_savepoint'),
    hasCounters: rows.length > 0,
  };
}
