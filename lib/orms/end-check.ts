import { hasCode, hasMessage, isInAbortedTransaction } from '../support/driver-errors.js';
import { ignore } from '../support/eventual.js';
import { notCommitted } from '../transactions/not-committed.js';
import type { DialectName } from './client.js';
import { isInSqliteTransaction, isRefused, MySqlServer } from './is-in-transaction.js';
import { withSavepointName, type Send } from './savepoints.js';

export type TransactionState = 'open' | 'aborted' | 'ended';

/** One transaction or savepoint, as far as the check goes. */
export interface Checked {
  readonly send: Send;
  /** What the ORM or its driver knows without a statement. */
  knownState?(): TransactionState | undefined;
}

const NO_ACTIVE_TRANSACTION = '25P01';
const NO_SUCH_SAVEPOINT = '1305';

/** Finds out whether some work has hidden the end of its transaction. It learns about one client. */
export class EndCheck {
  private readonly mySql = new MySqlServer();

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
    return !(await this.mySql.hasAutocommit(send));
  }

  private async ask(send: Send): Promise<TransactionState> {
    if (this.dialect === 'postgres') return askPostgres(send);
    const isOpen = await (this.dialect === 'mysql'
      ? this.mySql.isInTransaction(send)
      : isInSqliteTransaction(send));
    return isOpen ? 'open' : 'ended';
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
