import { randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { ignore } from '../../../support/eventual.js';
import { nextTurn } from '../../../support/timers.js';
import { hasCode, hasMessage } from '../../../support/driver-errors.js';
import { optionalNumber, textOf, type Row, type Session } from '../session.js';
import { raw, sql, type Sql } from '../sql.js';
import { Dialect, type TableName, type TransactionCheck } from './dialect.js';

const LOCKED = /database (table )?is locked|SQLITE_BUSY/;

export class Sqlite extends Dialect {
  readonly keyColumns = 'seq INTEGER PRIMARY KEY,\n  id VARCHAR(36) NOT NULL UNIQUE';
  /** Whether the driver works on the app's own thread, and sends all its statements the same way. */
  private blocksOnOneConnection = false;
  private isLibSql = false;
  /** The id that this app has last given to a transaction. SQLite has one writer at a time. */
  private latestId: number | undefined;
  private latestProbe: Promise<unknown> = Promise.resolve();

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

  columnsOf({ schema, name }: TableName): Sql {
    return sql`SELECT name FROM pragma_table_info(${name}, ${schema ?? 'main'})`;
  }

  /** Some clients open a second connection for a transaction, but none says so. */
  async inspect(root: Session): Promise<{ hasOneConnection: boolean }> {
    const turn = nextTurn().then(() => false);
    const isSynchronous = await Promise.race([turn, root.select(sql`SELECT 1`).then(() => true)]);
    this.blocksOnOneConnection = isSynchronous && (await sharesTempDatabase(root));
    this.isLibSql = isSynchronous && (await hasLibSqlFunctions(root));
    return { hasOneConnection: true };
  }

  /** This pragma changes nothing, and is refused inside a transaction. */
  isInTransaction(session: Session): Promise<boolean> {
    return isRefused(session, sql`PRAGMA temp.synchronous = OFF`, /inside a transaction/);
  }

  /** A transaction has no id, so it is given one in the connection's own temporary database. */
  async markTransaction(session: Session): Promise<TransactionCheck> {
    if (!(await this.hasWrittenTemp(session))) {
      this.latestId = randomInt(1, 2 ** 31);
      await setTempVersion(session, this.latestId);
    }
    // A rollback to a savepoint can bring an earlier id back, so the latest must be the same too.
    const readIds = async (from: Session): Promise<string> =>
      [await readTempVersion(from), this.latestId].join();
    const ids = await readIds(session);
    return async (later) => (await this.hasWrittenTemp(later)) && ids === (await readIds(later));
  }

  /** Once one of its writes has met a lock, a libSQL connection commits nothing for a while. */
  override async change(root: Session, statement: Sql): Promise<void> {
    if (this.isLibSql && (await this.hasOtherWriter(root))) throw new Error('database is locked');
    try {
      await this.runWithoutWaiting(root, statement);
    } catch (error) {
      if (!this.isLibSql || !hasMessage(error, LOCKED)) throw error;
      throw new Error(
        "A write has met another connection's lock, after which libSQL may fail to commit. Run " +
          '`PRAGMA journal_mode = WAL` once, so that the outbox can see such a lock in time.',
      );
    }
  }

  /** The code is that of a libSQL client whose only connection is in a transaction. */
  isConflict(error: unknown): boolean {
    return hasMessage(error, LOCKED) || hasCode(error, 'TRANSACTION_ACTIVE');
  }

  isMissingTable(error: unknown): boolean {
    return hasMessage(error, /no such table/);
  }

  /** To use `temp` is not enough: `BEGIN IMMEDIATE` locks it, with an earlier transaction's id in it. */
  private async hasWrittenTemp(session: Session): Promise<boolean> {
    if (!(await usesTempDatabase(session))) return false;
    // One at a time, since each changes what the next would read.
    const probe = this.latestProbe.then(() => keepsTempJournalMode(session));
    this.latestProbe = probe.catch(ignore);
    return probe;
  }

  /** Without WAL, it sees only a transaction that has written, which has a journal file. */
  private async hasOtherWriter(root: Session): Promise<boolean> {
    const [{ journal_mode: mode, file }] = await root.select(
      sql`SELECT journal_mode, file FROM pragma_journal_mode, pragma_database_list WHERE name = 'main'`,
    );
    if (mode === 'delete') return existsSync(`${textOf(file)}-journal`);
    if (mode !== 'wal') return false;
    const [checkpoint] = await this.runWithoutWaiting(root, sql`PRAGMA wal_checkpoint(FULL)`);
    return optionalNumber(checkpoint?.busy) === 1;
  }

  /**
   * A synchronous driver that waits for a lock stops the app, and so the transaction that has the
   * lock. The three statements are sent together, so that none of the user's comes between them.
   */
  private async runWithoutWaiting(root: Session, statement: Sql): Promise<Row[]> {
    const timeout = this.blocksOnOneConnection ? await readBusyTimeout(root) : 0;
    if (timeout === 0) return root.trySelect(statement);
    const [, rows] = await Promise.all([
      root.run(sql`PRAGMA busy_timeout = 0`),
      root.trySelect(statement),
      root.run(sql`PRAGMA busy_timeout = ${raw(timeout)}`),
    ]);
    return rows;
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

/** SQLite ignores a new journal mode for a database that the open transaction has written to. */
async function keepsTempJournalMode(session: Session): Promise<boolean> {
  const readMode = async (): Promise<string> => {
    const [row] = await session.select(
      sql`SELECT journal_mode FROM pragma_journal_mode WHERE schema = 'temp'`,
    );
    return textOf(row.journal_mode);
  };
  const mode = await readMode();
  // A database in memory has only these two.
  const other = mode === 'memory' ? 'off' : 'memory';
  try {
    await session.run(sql`PRAGMA temp.journal_mode = ${raw(other)}`);
    return (await readMode()) === mode;
  } finally {
    await session.run(sql`PRAGMA temp.journal_mode = ${raw(mode)}`);
  }
}

/** Whether statements that are sent together use one connection. A pool would give each its own. */
async function sharesTempDatabase(root: Session): Promise<boolean> {
  // In a transaction, this would change its mark.
  if (await usesTempDatabase(root)) return true;
  const version = randomInt(1, 2 ** 31);
  const [, read] = await Promise.all([setTempVersion(root, version), readTempVersion(root)]);
  return read === version;
}

function setTempVersion(session: Session, version: number): Promise<unknown> {
  return session.run(sql`PRAGMA temp.user_version = ${raw(version)}`);
}

async function readTempVersion(session: Session): Promise<number | undefined> {
  const [row] = await session.trySelect(sql`PRAGMA temp.user_version`);
  return optionalNumber(row?.user_version);
}

async function hasLibSqlFunctions(root: Session): Promise<boolean> {
  const statement = sql`SELECT name FROM pragma_function_list WHERE name LIKE 'libsql%'`;
  // A build of SQLite may leave this list out. libSQL does not.
  return (await root.select(statement).catch(() => [])).length > 0;
}

async function readBusyTimeout(session: Session): Promise<number> {
  const [{ timeout }] = await session.select(sql`SELECT timeout FROM pragma_busy_timeout`);
  return Number(timeout);
}
