import type { UnitConnection, UnitOfWork, UnitsOfWork } from '../effects/unit-of-work.js';
import { AsyncVariable } from '../support/async-variable.js';
import { lastly, type Eventual } from '../support/eventual.js';
import type { TransactionDriver } from './driver.js';
import { runOf, startedLate } from './errors.js';
import { WHOLE, type ForeignTransactions } from './foreign-transactions.js';
import type { GoingRun } from './overlaps.js';
import type { Participant, Scope } from './scope.js';

/** A foreign transaction that a run was given, for as long as that run is going. */
interface Given {
  readonly handle: unknown;
  /** What the run was in when it began. Whatever has been opened since is nearer. */
  readonly unit: UnitOfWork | undefined;
  readonly ambient: unknown;
  isOver: boolean;
}

/** A call of the driver whose work has not started. `withHooks` leaves its connection here. */
export interface Opening {
  connection?: UnitConnection;
  isOver: boolean;
}

/** What follows the caller across `await`, beside its unit. */
export interface Place {
  readonly run?: GoingRun;
  readonly given?: Given;
  /** The innermost `hooks.transaction` around the caller, even if the caller has left it. */
  readonly scope?: Scope;
  readonly opening?: Opening;
}

/** The transaction that a `hooks.transaction` would be a savepoint of. */
export type Parent =
  | { readonly kind: 'own'; readonly handle: unknown; readonly scope: Scope }
  | { readonly kind: 'given' | 'ambient'; readonly handle: unknown };

/** A run, as far as joining a transaction goes. */
export interface Joiner {
  readonly hookName: string;
  /** Its option `transaction`. */
  readonly given: unknown;
  readonly unit: UnitOfWork | undefined;
  abort(this: void, reason: unknown): void;
}

/** Knows which transaction the calling code is in. */
export class Whereabouts {
  private readonly places = new AsyncVariable<Place>();
  private readonly scopes = new WeakMap<UnitOfWork, Scope>();

  constructor(
    private readonly driver: TransactionDriver,
    private readonly units: UnitsOfWork,
    private readonly foreign: ForeignTransactions,
  ) {}

  get place(): Place {
    return this.places.getStore() ?? {};
  }

  at<T>(place: Place, work: () => T): T {
    return this.places.run(place, work);
  }

  /** The runs in `unit`, and in the units inside it, join `scope`. */
  assign(unit: UnitOfWork, scope: Scope): void {
    this.scopes.set(unit, scope);
  }

  parent(): Parent | undefined {
    const unit = this.units.current();
    const ambient = this.driver.ambient();
    const { given } = this.place;
    // A run may be given the root client, or a transaction of another database.
    const isOfThisClient = given && this.driver.isSameTransaction(given.handle, given.handle);
    if (isOfThisClient && isNearest(given, unit, ambient))
      return { kind: 'given', handle: given.handle };
    const scope = this.scopeOf(unit);
    if (scope) return { kind: 'own', handle: this.handleIn(scope), scope };
    return ambient === undefined ? undefined : { kind: 'ambient', handle: ambient };
  }

  /** The unit that decides on a transaction which no `hooks.transaction` has opened. */
  unitAroundForeign(unit = this.units.current()): UnitOfWork | undefined {
    return unit && this.scopes.has(unit) ? undefined : unit;
  }

  /** Calls `start` with what a run has joined. The run counts as going until that has settled. */
  join<T>(
    joiner: Joiner,
    start: (unit: UnitOfWork | undefined, run?: Participant) => Eventual<T>,
  ): Eventual<T> {
    const { hookName, given, abort } = joiner;
    const unit = given === undefined ? joiner.unit : this.unitFor(given, joiner.unit);
    const scope = this.scopeOf(unit);
    const { place } = this;
    if (!scope || (given !== undefined && !this.isOf(scope, given))) {
      return this.joinForeign(joiner, () => start(unit));
    }
    if (scope.state !== 'open') throw startedLate(runOf(hookName));

    const handle = given ?? this.handleIn(scope);
    const run: Participant = { hookName, scope, handle, caller: place.run, leftBehind: 0, abort };
    const inside = (): Eventual<T> => this.at({ scope: place.scope, run }, () => start(unit, run));
    for (let inner = unit!; !this.scopes.has(inner); inner = inner.parent!)
      scope.expectEndOf(inner, hookName);
    scope.transaction.overlaps.add(run);
    return lastly(
      () => (unit === joiner.unit ? inside() : this.units.within(unit!, inside)),
      () => scope.transaction.overlaps.remove(run),
    );
  }

  /** An action of the run may open a savepoint of the transaction that it was given, or is in. */
  private joinForeign<T>(joiner: Joiner, start: () => Eventual<T>): Eventual<T> {
    const { hookName, given: handle, unit, abort } = joiner;
    const ambient = this.driver.ambient();
    if (handle === undefined && ambient === undefined) return start();
    const { place } = this;
    const own: Given | undefined =
      handle === undefined ? undefined : { handle, unit, ambient, isOver: false };
    const run: GoingRun = { hookName, scope: WHOLE, caller: place.run, leftBehind: 0, abort };
    const runs = this.foreign.runsIn(handle ?? ambient);
    runs.add(run);
    return lastly(
      () => this.at({ ...place, run, given: own ?? place.given }, start),
      () => {
        if (own) own.isOver = true;
        runs.remove(run);
      },
    );
  }

  private scopeOf(unit: UnitOfWork | undefined): Scope | undefined {
    for (let around = unit; around; around = around.parent) {
      const scope = this.scopes.get(around);
      if (scope && !around.outcome) return scope;
    }
    return undefined;
  }

  /** A `hooks.transaction` has no say in a run that is given another transaction. */
  private unitFor(given: unknown, current: UnitOfWork | undefined): UnitOfWork | undefined {
    for (let unit = current; unit; unit = unit.enclosing) {
      const scope = unit.outcome ? undefined : this.scopeOf(unit);
      if (scope && this.isOf(scope, given)) return unit;
    }
    return current && this.unitAroundForeign(current);
  }

  private isOf(scope: Scope, handle: unknown): boolean {
    if (handle === scope.handle || this.driver.isSameTransaction(handle, scope.handle)) return true;
    if (scope.parent) return this.isOf(scope.parent, handle);
    const { origin } = scope.transaction;
    return origin.kind === 'foreign' && origin.given === handle;
  }

  /** An ambient savepoint that something else has opened in the scope has a handle of its own. */
  private handleIn(scope: Scope): unknown {
    const { driver } = this;
    const ambient = driver.ambient();
    const isDeeper =
      ambient !== undefined &&
      driver.isSameTransaction(ambient, scope.handle) &&
      driver.savepointDepth(ambient) > driver.savepointDepth(scope.handle);
    return isDeeper ? ambient : scope.handle;
  }
}

function isNearest(given: Given, current: UnitOfWork | undefined, ambient: unknown): boolean {
  if (given.isOver || given.ambient !== ambient) return false;
  for (let unit = current; unit && unit !== given.unit; unit = unit.enclosing) {
    if (unit.isIndependent) return false;
  }
  return true;
}
