import { hasMethods, type DialectName, type Target } from './client.js';
import type { Checked, TransactionState } from './end-check.js';
import type { OrmTransaction } from './orm.js';
import { followPgTransaction, settledStatusOf } from './pg-connection.js';
import type { Send } from './savepoints.js';

const PG_STATES = { I: 'ended', T: 'open', E: 'aborted' } as const;

/** A transaction's handle, and what its ORM and the driver under that know without a statement. */
export class OpenHandle implements Checked {
  readonly send: Send;
  private readonly onPg: OrmTransaction | undefined;

  constructor(
    private readonly target: Target,
    dialect: DialectName,
    /** Of pg, of better-sqlite3, or of a driver that tells nothing. */
    private readonly connection: any,
  ) {
    this.send = (sql) => target.run({ dialect, sql, params: [] });
    this.onPg = followPgTransaction(connection);
  }

  /** Whether it is a connection, which need not be in a transaction. */
  get isBare(): boolean {
    return (this.target.transaction?.state() ?? 'unknown') === 'unknown';
  }

  /** The driver `sqlite3` runs statements side by side, so one on its way could come after `ROLLBACK`. */
  keepStatementsInOrder(): void {
    if (hasMethods(this.connection, 'serialize', 'parallelize')) this.connection.serialize();
  }

  hasEnded(): boolean {
    return this.knownState() === 'ended';
  }

  knownState(): TransactionState | undefined {
    const { target, onPg, connection } = this;
    // These come first: by now the connection may be in another request's transaction.
    if (target.transaction?.state() === 'ended' || onPg?.state() === 'ended') return 'ended';
    const inTransaction: unknown = connection?.inTransaction;
    if (typeof inTransaction === 'boolean') return inTransaction ? 'open' : 'ended';
    const status = settledStatusOf(connection);
    return status && PG_STATES[status];
  }
}
