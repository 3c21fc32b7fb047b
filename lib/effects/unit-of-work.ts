import { AsyncLocalStorage } from 'node:async_hooks';
import { HookHandOffError, HooksError, type ErrorReporter } from '../support/errors.js';
import {
  after,
  branch,
  settle,
  throwAfter,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { PendingEffects, type PendingJobs } from './pending-effects.js';

/** The options of `HooksService.unitOfWork`. */
export interface UnitOfWorkOptions {
  /** Makes the unit's own outcome final, also inside another unit. By default it is a savepoint. */
  independent?: boolean;
}

/** Work whose outcome the runs inside it wait for. */
export interface UnitOfWork {
  readonly effects: PendingEffects;
  /** The unit that this is a savepoint of. */
  readonly parent: UnitOfWork | undefined;
  /** Whether the calling code is in the unit's transaction, where that can be suspended. */
  readonly isActive: (() => boolean) | undefined;
  outcome: Failure | 'succeeded' | undefined;
}

/** The units of work of one app, and the way in which any work commits. */
export class UnitsOfWork {
  /** Made by the first unit, so that an app without units has none to pay for. */
  private storage: AsyncLocalStorage<UnitOfWork> | undefined = undefined;

  /** With `reportHandOff`, a failed hand-off goes there and not to the caller. */
  constructor(private readonly reportHandOff: ErrorReporter | undefined) {}

  get areInUse(): boolean {
    return this.storage !== undefined;
  }

  /** The innermost open unit around the caller. */
  current(): UnitOfWork | undefined {
    return nearestOpen(this.storage?.getStore());
  }

  async run(work: () => unknown, independent: boolean, isActive?: () => boolean): Promise<unknown> {
    const parent = independent ? undefined : this.current();
    const effects = new PendingEffects();
    const unit: UnitOfWork = {
      effects,
      parent,
      isActive: isActive ?? parent?.isActive,
      outcome: undefined,
    };
    let result: unknown;
    try {
      result = await (this.storage ??= new AsyncLocalStorage()).run(unit, () => settle(work()));
    } catch (error) {
      unit.outcome = { error };
      return throwAfter(effects.end(unit.outcome, false), error);
    }
    unit.outcome = 'succeeded';
    return this.commit(effects, parent, result, false);
  }

  /**
   * Ends work that has succeeded in a unit, or in none. Its rollbacks and jobs join the unit, or else
   * the jobs are handed off. Then its cleanups run.
   */
  commit(
    effects: PendingEffects,
    startedIn: UnitOfWork | undefined,
    result: unknown,
    sync: boolean,
  ): Eventual<unknown> {
    const unit = decidingUnit(startedIn);
    if (typeof unit?.outcome === 'object') {
      const error = outlivedUnit(unit.outcome.error);
      return throwAfter(effects.end({ error }, sync), error);
    }
    if (unit) effects.mergeInto(unit.effects, { keepCleanups: true });
    const jobs = effects.takeJobs();
    return branch(
      () => (jobs.length > 0 ? this.handOff(jobs, result) : undefined),
      () => after(effects.end(undefined, sync), () => result),
      (error) => throwAfter(effects.end(undefined, sync), error),
    );
  }

  /** The jobs go in order. One that fails holds back no other. */
  private async handOff(pending: readonly PendingJobs[], result: unknown): Promise<void> {
    const failures = (await Promise.all(pending.map((jobs) => jobs.handOff()))).flat();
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

function nearestOpen(unit: UnitOfWork | undefined): UnitOfWork | undefined {
  while (unit?.outcome) unit = unit.parent;
  return unit?.isActive?.() === false ? undefined : unit;
}

function outlivedUnit(cause: unknown): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    'This work was still running when its unit of work failed, so it was rolled back too. ' +
      'Await it inside the unit.',
    { cause },
  );
}
