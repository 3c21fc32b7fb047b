import { randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { hasMessage } from '../../../../support/driver-errors.js';
import { nextTurn } from '../../../../support/timers.js';
import { LOCKED } from '../../dialects/sqlite.js';
import { isReadOnly } from '../../refusals.js';
import { optionalNumber, textOf, type Row, type Session } from '../../session.js';
import { raw, sql, type Sql } from '../../sql.js';
import { hasLockedTemp, readTemp, setTemp } from './pragmas.js';

/** Keeps the root client's changes clear of the lock of another connection, which may be the app's own. */
export class Locks {
  /** Whether the driver works on the app's own thread, and sends all its statements the same way. */
  private blocksOnOneConnection = false;
  private isLibSql = false;

  constructor(private readonly root: Session) {}

  async inspect(): Promise<void> {
    const isSynchronous = await this.answersInThisTurn();
    this.blocksOnOneConnection = isSynchronous && (await this.sharesTemp());
    this.isLibSql = isSynchronous && (await this.hasLibSqlFunctions());
  }

  /** Once one of its writes has met a lock, a libSQL connection commits nothing for a while. */
  async change(statement: Sql): Promise<void> {
    if (this.isLibSql && (await this.hasOtherWriter())) throw new Error('database is locked');
    try {
      await this.runWithoutWaiting(statement);
    } catch (error) {
      if (!this.isLibSql || !hasMessage(error, LOCKED)) throw error;
      throw new Error(
        "A write has met another connection's lock, after which libSQL may fail to commit. Run " +
          '`PRAGMA journal_mode = WAL` once, so that the outbox can see such a lock in time.',
      );
    }
  }

  /** Without WAL, it sees only a transaction that has written, which has a journal file. */
  private async hasOtherWriter(): Promise<boolean> {
    const [{ journal_mode: mode, file }] = await this.root.select(
      sql`SELECT journal_mode, file FROM pragma_journal_mode, pragma_database_list WHERE name = 'main'`,
    );
    if (mode === 'delete') return existsSync(`${textOf(file)}-journal`);
    if (mode !== 'wal') return false;
    const [checkpoint] = await this.runWithoutWaiting(sql`PRAGMA wal_checkpoint(FULL)`);
    return optionalNumber(checkpoint?.busy) === 1;
  }

  /**
   * A synchronous driver that waits for a lock stops the app, and so the transaction that has the
   * lock. The three statements are sent together, so that none of the user's comes between them.
   */
  private async runWithoutWaiting(statement: Sql): Promise<Row[]> {
    const { root } = this;
    const timeout = this.blocksOnOneConnection ? await this.readBusyTimeout() : 0;
    if (timeout === 0) return root.trySelect(statement);
    const [, rows] = await Promise.all([
      root.run(sql`PRAGMA busy_timeout = 0`),
      root.trySelect(statement),
      root.run(sql`PRAGMA busy_timeout = ${raw(timeout)}`),
    ]);
    return rows;
  }

  private async readBusyTimeout(): Promise<number> {
    const [{ timeout }] = await this.root.select(sql`SELECT timeout FROM pragma_busy_timeout`);
    return Number(timeout);
  }

  private answersInThisTurn(): Promise<boolean> {
    const turn = nextTurn().then(() => false);
    return Promise.race([turn, this.root.select(sql`SELECT 1`).then(() => true)]);
  }

  /** Whether statements that are sent together use one connection. A pool would give each its own. */
  private async sharesTemp(): Promise<boolean> {
    const { root } = this;
    // In a transaction, this would change its mark.
    if (await hasLockedTemp(root)) return true;
    const version = randomInt(1, 2 ** 31);
    try {
      const [, read] = await Promise.all([
        setTemp(root, 'user_version', version),
        readTemp(root, 'user_version'),
      ]);
      return read === version;
    } catch (error) {
      // Only a connection that the app keeps can have been told `query_only`.
      if (isReadOnly(error)) return true;
      throw error;
    }
  }

  private async hasLibSqlFunctions(): Promise<boolean> {
    const statement = sql`SELECT name FROM pragma_function_list WHERE name LIKE 'libsql%'`;
    // A build of SQLite may leave this list out. libSQL does not.
    return (await this.root.select(statement).catch(() => [])).length > 0;
  }
}
