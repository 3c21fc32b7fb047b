import type { UnitConnection, UnitOfWork } from '../../../effects/unit-of-work.js';
import { ormOf, type Orm, type OrmTransaction } from '../../../orms/orm.js';
import type { DeferredActions } from '../../../runner/deps.js';
import type { Database } from '../../table/database.js';
import type { Session } from '../../table/session.js';
import type { SetUp } from '../../table/set-up.js';
import { Lockouts } from './lockouts.js';

/** Why a run's rows cannot go into a transaction. */
export type Miss = 'none' | 'ended' | 'otherDatabase';

/** A way to the run's transaction. Only the database can say whether that is open. */
export interface Reachable {
  /** With `begun`, the app is known to have begun one. If the database has none, it has ended early. */
  readonly kind: 'begun' | 'possible';
  readonly session: Session;
  /** What the adapter says of it, if there is an adapter and it knows the transaction. */
  readonly orm: OrmTransaction | undefined;
}

/** What is known of a run's transaction, before the database is asked. */
export type CallerTransaction = Reachable | { readonly kind: 'missed'; readonly miss: Miss };

/** What it means that the database has no transaction for the caller. */
export function missOf(caller: CallerTransaction): Miss {
  if (caller.kind === 'missed') return caller.miss;
  return caller.kind === 'begun' ? 'ended' : 'none';
}

/** Finds the transaction that a run's rows belong in. */
export class CallerTransactions {
  private readonly orm: Orm | undefined;
  private readonly lockouts: Lockouts;
  /** The `withHooks` connections whose transactions a write has joined. */
  private readonly joined = new WeakSet<UnitConnection>();

  constructor(
    private readonly database: Database,
    setUp: SetUp,
  ) {
    this.orm = ormOf(database.options);
    this.lockouts = new Lockouts(database, setUp);
  }

  async of(run: DeferredActions): Promise<CallerTransaction> {
    const connection = run.transaction === undefined ? run.unit?.connection : undefined;
    const hasJoinedBefore = connection !== undefined && this.joined.has(connection);
    if (connection && !hasJoinedBefore && hasTwoConnections(run.unit)) {
      // If the outbox has a transaction even without the innermost one, it is on the other connection.
      if (await connection.suspend(() => this.hasAmbientTransaction())) {
        return missed('otherDatabase');
      }
    }
    if (this.orm) return this.askAdapter(this.orm, run);
    return this.throughQuery(run, hasJoinedBefore ? 'begun' : 'possible');
  }

  async isOpen(caller: CallerTransaction): Promise<boolean> {
    return caller.kind !== 'missed' && this.database.isInTransaction(caller.session);
  }

  /** Whether the transaction on the app's one connection is another request's `hooks.transaction`. */
  isBesideAnother({ transaction, transactionBeside, unit }: DeferredActions): boolean {
    const beside = transaction === undefined ? transactionBeside?.() : undefined;
    if (this.orm) return beside !== undefined;
    // A `query` of the app's own may have a pool that is not yet proved, or an ambient transaction.
    return beside === 'open' && unit === undefined && this.database.options.dialect === 'sqlite';
  }

  noteJoined(run: DeferredActions, caller: Reachable): void {
    if (!caller.orm) this.lockouts.noteReached(run);
    const isAmbientOnPool = run.transaction === undefined && !this.database.hasOneConnection;
    if (isAmbientOnPool && run.unit?.connection) this.joined.add(run.unit.connection);
  }

  private async askAdapter(adapter: Orm, run: DeferredActions): Promise<CallerTransaction> {
    const orm = adapter.findTransaction(run.transaction);
    if (orm === 'foreign') return missed('otherDatabase');
    if (!orm) {
      // On one shared connection, a statement of the root client joins whatever transaction is open.
      return this.database.hasOneConnection ? this.throughQuery(run, 'possible') : missed('none');
    }
    const state = orm.state();
    if (state === 'ended') return missed('ended');
    const session = this.database.session(run.transaction);
    return { kind: state === 'unknown' ? 'possible' : 'begun', session, orm };
  }

  /** Nothing is known but where `query` sends a statement. */
  private async throughQuery(
    run: DeferredActions,
    kind: Reachable['kind'],
  ): Promise<CallerTransaction> {
    if (this.isBesideAnother(run) || (await this.lockouts.isLockedOut(run))) return missed('none');
    return { kind, session: this.database.session(run.transaction), orm: undefined };
  }

  private async hasAmbientTransaction(): Promise<boolean> {
    if (this.orm) return this.orm.findTransaction(undefined) !== undefined;
    return this.database.isInTransaction(this.database.session(undefined));
  }
}

function missed(miss: Miss): CallerTransaction {
  return { kind: 'missed', miss };
}

/** Whether the unit is inside a transaction of another connection, too. */
function hasTwoConnections(unit: UnitOfWork | undefined): boolean {
  for (let outer = unit?.enclosing; outer; outer = outer.enclosing) {
    const { connection } = outer;
    if (connection && connection !== unit?.connection && connection.isActive()) return true;
  }
  return false;
}
