import { AsyncVariable } from '../support/async-variable.js';
import { HookHandOffError, HooksError, type ErrorReporter } from '../support/errors.js';
import {
  after,
  branch,
  inTurn,
  settle,
  throwAfter,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import {
  PendingEffects,
  type Commit,
  type HandOffFailure,
  type PendingJobs,
} from './pending-effects.js';

/** The options of `HooksService.unitOfWork`. */
export interface UnitOfWorkOptions {
  /** Makes the unit's own outcome final, also inside another unit. By default it is a savepoint. */
  independent?: boolean;
}

/** A database connection whose transactions an adapter makes units of. */
export interface UnitConnection {
  /** Whether the calling code is in one of its transactions, which can be suspended. */
  isActive(): boolean;
  /** Calls `work` outside its transaction. */
  suspend<T>(work: () => Promise<T>): Promise<T>;
}

/** Work whose outcome the runs inside it wait for. */
export interface UnitOfWork {
  readonly effects: PendingEffects;
  /** The unit that this is a savepoint of. */
  readonly parent: UnitOfWork | undefined;
  /** The unit that this began in, even if it is independent of that. */
  readonly enclosing: UnitOfWork | undefined;
  /** Set if an adapter has made this unit, or one that it is a savepoint of. */
  readonly connection: UnitConnection | undefined;
  /** Whether it was made to be no savepoint, whatever is around it. */
  readonly isIndependent: boolean;
  /** Whether the database rolls back with the unit, as it does with those of an adapter. */
  readonly isTransaction: boolean;
  /**
   * What becomes of work that starts in its async context. `refused` holds for a unit that was itself
   * begun by such work. Otherwise, work that starts after a unit's end is outside it.
   */
  readonly lateWork: 'allowed' | 'refusedAfterFailure' | 'refused';
  outcome: Failure | 'succeeded' | undefined;
}

const BY_UNIT: Commit = { by: 'unit', sync: false };

/** The units of work of one app, and the way in which any work commits. */
export class UnitsOfWork {
  /** Made by the first unit, so that an app without units has none to pay for. */
  private storage: AsyncVariable<UnitOfWork | undefined> | undefined = undefined;

  /** With `reportHandOff`, a failed hand-off goes there and not to the caller. */
  constructor(private readonly reportHandOff: ErrorReporter | undefined) {}

  get areInUse(): boolean {
    return this.storage !== undefined;
  }

  /** The innermost open unit around the caller. */
  current(): UnitOfWork | undefined {
    return nearestOpen(this.storage?.getStore());
  }

  /** Whether the caller is what is left of the work of a `hooks.transaction` that has failed. */
  isAfterRollback(): boolean {
    for (let unit = this.storage?.getStore(); unit; unit = unit.parent) {
      const { lateWork, outcome } = unit;
      if (lateWork === 'refused') return true;
      if (lateWork === 'refusedAfterFailure' && typeof outcome === 'object') return true;
    }
    return false;
  }

  /** Calls `work` as if the units around the caller that have ended had never been there. */
  pastEnded<T>(work: () => T): T {
    return this.storage && this.isAfterRollback() ? this.storage.run(this.current(), work) : work();
  }

  /** Whether a job is waiting for the end of a unit that the caller is in. */
  holdsJobsBack(): boolean {
    for (let unit = this.current(); unit; unit = unit.enclosing) {
      if (!unit.outcome && unit.effects.hasJobs) return true;
    }
    return false;
  }

  /** Makes a unit of `work`, and settles as that does. */
  async run(work: () => unknown, independent: boolean): Promise<unknown> {
    const unit = this.begin(independent);
    let result: unknown;
    try {
      result = await this.within(unit, () => settle(work()));
    } catch (error) {
      return throwAfter(this.fail(unit, error), error);
    }
    return this.succeed(unit, result);
  }

  /** Opens a unit, which `succeed` or `fail` must end. An adapter gives its `connection`. */
  begin(independent: boolean, connection?: UnitConnection): UnitOfWork {
    const enclosing = this.current();
    let parent = independent ? undefined : enclosing;
    // A savepoint belongs to the transaction of its own connection, wherever that was opened.
    while (connection && parent?.connection && parent.connection !== connection) {
      parent = nearestOpen(parent.enclosing);
    }
    return {
      effects: new PendingEffects(),
      parent,
      enclosing,
      connection: connection ?? parent?.connection,
      isIndependent: independent,
      isTransaction: connection !== undefined,
      lateWork: !independent && this.isAfterRollback() ? 'refused' : 'allowed',
      outcome: undefined,
    };
  }

  /** Like `begin`, for a transaction or a savepoint whose place is known. */
  beginTransaction(
    enclosing: UnitOfWork | undefined,
    parent: UnitOfWork | undefined,
    connection: UnitConnection,
  ): UnitOfWork {
    return {
      effects: new PendingEffects(),
      parent,
      enclosing,
      connection,
      isIndependent: parent === undefined,
      isTransaction: true,
      lateWork: 'refusedAfterFailure',
      outcome: undefined,
    };
  }

  /** Calls `work`, whose runs then wait for the unit. */
  within<T>(unit: UnitOfWork, work: () => T): T {
    this.storage ??= new AsyncVariable();
    return this.storage.run(unit, work);
  }

  /** Gives `result` once the unit's effects have joined its parent, or have taken place. */
  succeed(unit: UnitOfWork, result: unknown): Eventual<unknown> {
    unit.outcome = 'succeeded';
    return this.commit(unit.effects, unit.parent, result, BY_UNIT);
  }

  /** Plays the unit's rollbacks. Never fails. */
  fail(unit: UnitOfWork, error: unknown): Eventual<void> {
    unit.outcome = { error };
    return unit.effects.end(unit.outcome, false);
  }

  /**
   * Ends work that has succeeded in a unit, or in none. In a unit, its cleanups run and all else
   * joins the unit. In none, its jobs are handed off, then its cleanups run, and then its after-commit
   * actions, even if the hand-off has failed.
   */
  commit(
    effects: PendingEffects,
    startedIn: UnitOfWork | undefined,
    result: unknown,
    commit: Commit,
  ): Eventual<unknown> {
    const { sync } = commit;
    const error = abandonment(startedIn);
    if (error) return throwAfter(effects.end({ error }, sync), error);
    const unit = decidingUnit(startedIn);
    if (unit) effects.mergeInto(unit.effects, { keepCleanups: true });
    const jobs = effects.takeJobs();
    return branch(
      () => (jobs.length > 0 ? this.handOff(jobs, result) : undefined),
      () => after(this.finish(effects, commit), () => result),
      (error) => throwAfter(this.finish(effects, commit), error),
    );
  }

  /** Runs the cleanups, and then the after-commit actions. Never fails. */
  private finish(effects: PendingEffects, commit: Commit): Eventual<void> {
    const cleanedUp = effects.end(undefined, commit.sync);
    const calls = effects.takeAfterCommit();
    if (!calls) return cleanedUp;
    return after(cleanedUp, () => this.outsideUnits(() => inTurn(calls, (call) => call(commit))));
  }

  /** An independent unit may end inside another, which has no say in what follows its commit. */
  private outsideUnits<T>(work: () => T): T {
    return this.storage ? this.storage.run(undefined, work) : work();
  }

  /** The jobs go in order. One that fails holds back no other. */
  private handOff(pending: readonly PendingJobs[], result: unknown): Promise<void> {
    // One run is the usual case, and in a burst each promise that it keeps is a measurable cost.
    const failures =
      pending.length === 1
        ? pending[0].handOff()
        : Promise.all(pending.map((jobs) => jobs.handOff())).then((lists) => lists.flat());
    return failures.then((all) => this.onHandedOff(all, result));
  }

  private onHandedOff(failures: readonly HandOffFailure[], result: unknown): void {
    if (failures.length === 0) return;
    const { cause, ...info } = failures[0];
    const actions = failures.map(({ action }) => action);
    const error = new HookHandOffError(info.hookName, actions, result, cause);
    if (!this.reportHandOff) throw error;
    this.reportHandOff(error, info);
  }
}

/** The unit that decides on work which began in `unit`. A savepoint that has succeeded no longer does. */
export function decidingUnit(unit: UnitOfWork | undefined): UnitOfWork | undefined {
  while (unit?.outcome === 'succeeded') unit = unit.parent;
  return unit;
}

/** The unit that is no savepoint: `unit` itself, or the one that it is a savepoint of. */
export function outermostOf(unit: UnitOfWork | undefined): UnitOfWork | undefined {
  while (unit?.parent) unit = unit.parent;
  return unit;
}

/** The error for work that began in a unit which has failed since, or in a savepoint of one. */
export function abandonment(startedIn: UnitOfWork | undefined): HooksError | undefined {
  for (let unit = startedIn; unit; unit = unit.parent) {
    if (typeof unit.outcome !== 'object') continue;
    return new HooksError(
      'HOOKS_ABANDONED',
      'This work was still running when its unit of work failed, so it was rolled back too. ' +
        'Await it inside the unit.',
      { cause: unit.outcome.error },
    );
  }
  return undefined;
}

function nearestOpen(unit: UnitOfWork | undefined): UnitOfWork | undefined {
  while (unit?.outcome) unit = unit.parent;
  return unit?.connection?.isActive() === false ? undefined : unit;
}
