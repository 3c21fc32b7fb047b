import type { UnitConnection, UnitOfWork } from '../../effects/unit-of-work.js';
import type { DeferredActions } from '../../runner/deps.js';
import { ormOf, type Orm, type OrmTransaction } from '../orms/orm.js';
import type { Database } from '../table/database.js';
import type { Session } from '../table/session.js';

/** What is known of a run's transaction, before the database is asked. */
export interface CallerTransaction {
  /** Reaches the transaction. Absent if the run is sure to have none on the outbox's database. */
  readonly session?: Session;
  readonly orm?: OrmTransaction;
  /** Whether the app has begun a transaction there. If the database has none, it has ended early. */
  readonly wasBegun?: boolean;
  readonly isOnOtherDatabase?: true;
}

/** Finds the transaction that a run's rows belong in. */
export class CallerTransactions {
  private readonly orm: Orm | undefined;
  /** The `withHooks` connections whose transactions a write has joined. */
  private readonly joined = new WeakSet<UnitConnection>();

  constructor(private readonly database: Database) {
    this.orm = ormOf(database.options);
  }

  async of({ transaction, unit }: DeferredActions): Promise<CallerTransaction> {
    const connection = transaction === undefined ? unit?.connection : undefined;
    const hasJoinedBefore = connection !== undefined && this.joined.has(connection);
    if (connection && !hasJoinedBefore && hasTwoConnections(unit)) {
      // If the outbox has a transaction even without the innermost one, it is on the other connection.
      const isOnOther = await connection.suspend(() => this.hasAmbientTransaction());
      if (isOnOther) return { isOnOtherDatabase: true };
    }
    const session = this.database.session(transaction);
    if (!this.orm) return { session, wasBegun: hasJoinedBefore };

    const orm = this.orm.findTransaction(transaction);
    if (orm === 'foreign') return { isOnOtherDatabase: true };
    // On one connection, a statement of the root client joins whatever transaction is open.
    if (!orm) return this.database.hasOneConnection ? { session } : {};
    const state = orm.state();
    if (state === 'ended') return { wasBegun: true };
    return { session, orm, wasBegun: state !== 'unknown' };
  }

  async isOpen({ session }: CallerTransaction): Promise<boolean> {
    return session !== undefined && this.database.dialect.isInTransaction(session);
  }

  noteJoined({ transaction, unit }: DeferredActions): void {
    const isAmbientOnPool = transaction === undefined && !this.database.hasOneConnection;
    if (isAmbientOnPool && unit?.connection) this.joined.add(unit.connection);
  }

  private async hasAmbientTransaction(): Promise<boolean> {
    if (this.orm) return this.orm.findTransaction(undefined) !== undefined;
    return this.isOpen({ session: this.database.session(undefined) });
  }
}

/** Whether the unit is inside a transaction of another connection, too. */
function hasTwoConnections(unit: UnitOfWork | undefined): boolean {
  for (let outer = unit?.enclosing; outer; outer = outer.enclosing) {
    const { connection } = outer;
    if (connection && connection !== unit?.connection && connection.isActive()) return true;
  }
  return false;
}
