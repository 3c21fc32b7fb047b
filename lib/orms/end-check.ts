import { hasCode, hasMessage, isInAbortedTransaction } from '../support/driver-errors.js';
import { ignore } from '../support/eventual.js';
import { notCommitted } from '../transactions/not-committed.js';
import type { DialectName } from './client.js';
import { withSavepointName, type Send } from './savepoints.js';

export type TransactionState = 'open' | 'aborted' | 'ended';

/** One transaction or savepoint, as far as the check goes. */
export interface Checked {
  readonly send: Send;
  /** What the ORM or its driver knows without a statement. */
  knownState?(): TransactionState | undefined;
}

const NO_ACTIVE_TRANSACTION = '25P01';
const TRANSACTION_IN_PROGRESS = '1568';
const NO_SUCH_SAVEPOINT = '1305';
const STATUS_IN_TRANSACTION = 1;

interface MySqlServer {
  readonly isMariaDb: boolean;
  readonly hasAutocommit: boolean;
}

/** Finds out whether some work has hidden the end of its transaction. It learns about one client. */
export class EndCheck {
  private server: MySqlServer | undefined;
  private showsServerStatus = true;

  constructor(private readonly dialect: DialectName) {}

  /** Calls `work`, and rejects with `notCommitted()` unless the transaction can still be committed. */
  async around(transaction: Checked, work: () => Promise<void>): Promise<void> {
    if (await this.needsMarker(transaction)) return aroundWithMarker(transaction, work);
    await work();
    if ((await this.stateOf(transaction)) !== 'open') throw notCommitted();
  }

  async stateOf(transaction: Checked): Promise<TransactionState> {
    return transaction.knownState?.() ?? unlessEnded(transaction, this.ask(transaction.send));
  }

  /**
   * Whether the work may begin another transaction unawares, which would pass for the first. On
   * SQLite a savepoint does that, and on MySQL without autocommit any statement does.
   */
  private async needsMarker({ send }: Checked): Promise<boolean> {
    if (this.dialect !== 'mysql') return this.dialect === 'sqlite';
    return !(await this.serverOf(send)).hasAutocommit;
  }

  private async ask(send: Send): Promise<TransactionState> {
    if (this.dialect === 'postgres') return askPostgres(send);
    const isOpen = await (this.dialect === 'mysql'
      ? this.isOpenOnMySql(send)
      : isOpenOnSqlite(send));
    return isOpen ? 'open' : 'ended';
  }

  private async isOpenOnMySql(send: Send): Promise<boolean> {
    if ((await this.serverOf(send)).isMariaDb) {
      return Number(firstOf(await send('SELECT @@in_transaction AS flag')).flag) === 1;
    }
    if (this.showsServerStatus) {
      const status = firstOf(await send('DO 0'))?.serverStatus;
      if (typeof status === 'number') return (status & STATUS_IN_TRANSACTION) !== 0;
      this.showsServerStatus = false;
    }
    // This sets what is the default, and is refused in a transaction.
    return isRefused(send('SET TRANSACTION READ WRITE'), (error) =>
      hasCode(error, TRANSACTION_IN_PROGRESS),
    );
  }

  private async serverOf(send: Send): Promise<MySqlServer> {
    if (this.server) return this.server;
    const row = firstOf(await send('SELECT VERSION() AS version, @@autocommit AS autocommit'));
    const isMariaDb = Buffer.from(row.version).includes('MariaDB');
    return (this.server = { isMariaDb, hasAutocommit: Number(row.autocommit) === 1 });
  }
}

/** A savepoint that nothing writes under costs the server next to nothing, and `COMMIT` releases it. */
async function askPostgres(send: Send): Promise<TransactionState> {
  try {
    await send('SAVEPOINT nest_hooks_check');
    return 'open';
  } catch (error) {
    if (isInAbortedTransaction(error)) return 'aborted';
    if (hasCode(error, NO_ACTIVE_TRANSACTION)) return 'ended';
    throw error;
  }
}

/** This pragma changes nothing, and is refused inside a transaction. */
function isOpenOnSqlite(send: Send): Promise<boolean> {
  return isRefused(send('PRAGMA temp.synchronous = OFF'), (error) =>
    hasMessage(error, /inside a transaction/),
  );
}

/** A savepoint goes with its transaction, so it can be released only in the same one. */
function aroundWithMarker(transaction: Checked, work: () => Promise<void>): Promise<void> {
  const { send } = transaction;
  return withSavepointName(async (name) => {
    await send(`SAVEPOINT ${name}`);
    await work();
    if (transaction.knownState?.() === 'ended') throw notCommitted();
    const release = isRefused(send(`RELEASE SAVEPOINT ${name}`), isMissingSavepoint);
    if (!(await unlessEnded(transaction, release))) return;
    // An ORM that has lost count of its savepoints would leave that other transaction open.
    await send('ROLLBACK').catch(ignore);
    throw notCommitted();
  });
}

function isMissingSavepoint(error: unknown): boolean {
  return hasCode(error, NO_SUCH_SAVEPOINT) || hasMessage(error, /no such savepoint/);
}

/** Prisma tells of a transaction that has expired only when it is used. */
async function unlessEnded<T>(transaction: Checked, answer: Promise<T>): Promise<T> {
  try {
    return await answer;
  } catch (error) {
    throw transaction.knownState?.() === 'ended' ? notCommitted(error) : error;
  }
}

async function isRefused(
  statement: Promise<unknown>,
  isRefusal: (error: unknown) => boolean,
): Promise<boolean> {
  try {
    await statement;
    return false;
  } catch (error) {
    if (isRefusal(error)) return true;
    throw error;
  }
}

/** The first row, or the header of a statement without rows, in any shape that a `query` may give. */
function firstOf(result: any): any {
  const inner = Array.isArray(result) ? result[0] : result?.rows;
  return inner === undefined ? result : firstOf(inner);
}
