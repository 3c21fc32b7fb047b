import { randomInt } from 'node:crypto';
import { nextTurn } from '../../../support/timers.js';
import { hasMessage } from '../driver-errors.js';
import { optionalNumber, type Session } from '../session.js';
import { raw, sql, type Sql } from '../sql.js';
import { Dialect, type TableName, type TransactionCheck } from './dialect.js';

export class Sqlite extends Dialect {
  readonly keyColumns = 'seq INTEGER PRIMARY KEY,\n  id VARCHAR(36) NOT NULL UNIQUE';
  /** Whether the driver works on the app's own thread, as better-sqlite3 and libsql do. */
  private isSynchronous = false;

  now(): Sql {
    return sql`${Date.now()}`;
  }

  byteLength(text: Sql): Sql {
    return sql`length(CAST(${text} AS BLOB))`;
  }

  echo(text: string): Sql {
    return sql`SELECT ${text} AS echo, sqlite_version() AS mark`;
  }

  async findTable(session: Session, table: TableName): Promise<TableName | undefined> {
    const catalogue = raw(this.quoteTable({ schema: table.schema, name: 'sqlite_master' }));
    const rows = await session.select(
      sql`SELECT name FROM ${catalogue} WHERE name = ${table.name} COLLATE NOCASE`,
    );
    return rows.length > 0 ? table : undefined;
  }

  /** Some clients open a second connection for a transaction, but none says so. */
  async inspect(root: Session): Promise<{ hasOneConnection: boolean }> {
    const turn = nextTurn().then(() => false);
    this.isSynchronous = await Promise.race([turn, root.select(sql`SELECT 1`).then(() => true)]);
    return { hasOneConnection: true };
  }

  /** This pragma changes nothing, and is refused inside a transaction. */
  isInTransaction(session: Session): Promise<boolean> {
    return isRefused(session, sql`PRAGMA temp.synchronous = OFF`, /inside a transaction/);
  }

  /** A transaction has no id, so it is given one in the connection's own temporary database. */
  async markTransaction(session: Session): Promise<TransactionCheck> {
    if (!(await usesTempDatabase(session))) {
      await session.run(sql`PRAGMA temp.user_version = ${raw(randomInt(1, 2 ** 31))}`);
    }
    const id = await readTempVersion(session);
    return async (later) =>
      (await usesTempDatabase(later)) && id === (await readTempVersion(later));
  }

  /**
   * A synchronous driver that waits for a lock stops the app, and so the transaction that has the
   * lock. The three statements are sent together, so that none of the user's comes between them.
   */
  override async change(root: Session, statement: Sql): Promise<void> {
    const timeout = this.isSynchronous ? await readBusyTimeout(root) : 0;
    if (timeout === 0) return super.change(root, statement);
    await Promise.all([
      root.run(sql`PRAGMA busy_timeout = 0`),
      root.run(statement),
      root.run(sql`PRAGMA busy_timeout = ${raw(timeout)}`),
    ]);
  }

  isConflict(error: unknown): boolean {
    return hasMessage(error, /database is locked|SQLITE_BUSY/);
  }

  isMissingTable(error: unknown): boolean {
    return hasMessage(error, /no such table/);
  }
}

async function isRefused(session: Session, statement: Sql, reason: RegExp): Promise<boolean> {
  try {
    await session.run(statement);
    return false;
  } catch (error) {
    if (hasMessage(error, reason)) return true;
    throw error;
  }
}

/** This checkpoint has nothing to do, and is refused until the transaction that used `temp` ends. */
function usesTempDatabase(session: Session): Promise<boolean> {
  return isRefused(session, sql`PRAGMA temp.wal_checkpoint`, /locked/i);
}

async function readTempVersion(session: Session): Promise<number | undefined> {
  const [row] = await session.trySelect(sql`PRAGMA temp.user_version`);
  return optionalNumber(row?.user_version);
}

async function readBusyTimeout(session: Session): Promise<number> {
  const [{ timeout }] = await session.select(sql`SELECT timeout FROM pragma_busy_timeout`);
  return Number(timeout);
}
