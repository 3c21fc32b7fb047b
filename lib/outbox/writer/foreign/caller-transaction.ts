import type { UnitConnection, UnitOfWork } from '../../../effects/unit-of-work.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { ormOf, type Orm, type OrmTransaction } from '../../../orms/orm.js';
import { isAnsweredSoon, type Database } from '../../table/database.js';
import type { Session } from '../../table/session.js';
import type { SetUp } from '../../table/set-up.js';
import { sql } from '../../table/sql.js';

/** What is known of a run's transaction, before the database is asked. */
export interface CallerTransaction {
  /** Reaches the transaction. Absent if the run is sure to have none on the outbox's database. */
  readonly session?: Session;
  readonly orm?: OrmTransaction;
  /** Whether the app has begun a transaction there. If the database has none, it has ended early. */
  readonly wasBegun?: boolean;
  readonly isOnOtherDatabase?: true;
}

type Way = 'ambient' | 'given';

/** Finds the transaction that a run's rows belong in. */
export class CallerTransactions {
  private readonly orm: Orm | undefined;
  /** The `withHooks` connections whose transactions a write has joined. */
  private readonly joined = new WeakSet<UnitConnection>();
  /** The ways in which a write has reached its transaction with no help from an ORM. */
  private readonly provenWays = new Set<Way>();

  constructor(
    private readonly database: Database,
    private readonly setUp: SetUp,
  ) {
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
    if (!this.orm) {
      return (await this.isLockedOut(transaction)) ? {} : { session, wasBegun: hasJoinedBefore };
    }

    const orm = this.orm.findTransaction(transaction);
    if (orm === 'foreign') return { isOnOtherDatabase: true };
    if (!orm) {
      // On one shared connection, a statement of the root client joins whatever transaction is open.
      const mayJoin = this.database.hasOneConnection && !(await this.isLockedOut(transaction));
      return mayJoin ? { session } : {};
    }
    const state = orm.state();
    if (state === 'ended') return { wasBegun: true };
    return { session, orm, wasBegun: state !== 'unknown' };
  }

  async isOpen({ session }: CallerTransaction): Promise<boolean> {
    return session !== undefined && this.database.dialect.isInTransaction(session);
  }

  noteJoined({ transaction, unit }: DeferredActions, caller: CallerTransaction): void {
    if (!caller.orm) this.provenWays.add(wayOf(transaction));
    const isAmbientOnPool = transaction === undefined && !this.database.hasOneConnection;
    if (isAmbientOnPool && unit?.connection) this.joined.add(unit.connection);
  }

  /**
   * A pool of one lends its connection to a transaction. A statement that misses that transaction
   * waits for its end, which never comes if the transaction is waiting for this run.
   */
  private async isLockedOut(transaction: unknown): Promise<boolean> {
    const { database, setUp, provenWays } = this;
    if (!database.hasOneConnection || !setUp.isDone) return false;
    if (provenWays.has(wayOf(transaction))) return false;
    return !(await isAnsweredSoon(database.session(transaction).run(sql`SELECT 1`)));
  }

  private async hasAmbientTransaction(): Promise<boolean> {
    if (this.orm) return this.orm.findTransaction(undefined) !== undefined;
    return this.isOpen({ session: this.database.session(undefined) });
  }
}

function wayOf(transaction: unknown): Way {
  return transaction === undefined ? 'ambient' : 'given';
}

/** Whether the unit is inside a transaction of another connection, too. */
function hasTwoConnections(unit: UnitOfWork | undefined): boolean {
  for (let outer = unit?.enclosing; outer; outer = outer.enclosing) {
    const { connection } = outer;
    if (connection && connection !== unit?.connection && connection.isActive()) return true;
  }
  return false;
}
