import { NO_EFFECTS } from '../effects/pending-effects.js';
import { abandonment, decidingUnit } from '../effects/unit-of-work.js';
import type { Action } from '../registry/action.js';
import { after, branch, lastly, throwAfter, type Eventual } from '../support/eventual.js';
import type { DeferredActions } from './deps.js';
import { destinationOf, warnOfSavepointWithoutUnit } from './joining.js';
import type { Run } from './run.js';

/** The run's work has given `result`. That is final unless interceptors or a unit decide. */
export function succeed(run: Run, result: unknown): Eventual<unknown> {
  if (run.deferred !== undefined || run.ownEffects !== undefined)
    return succeedWithEffects(run, result);
  run.ownEffects = NO_EFFECTS;
  run.deps.nesting.closeRun();
  return result;
}

/** The run's work has thrown `error`: rolls back, unless interceptors will, and throws it on. */
export function fail(run: Run, error: unknown): Eventual<never> {
  if (run.interceptedAs) throw error;
  const ended = after(run.effects.end({ error }, run.sync), () => run.deps.nesting.closeRun());
  return throwAfter(ended, error);
}

/** What the jobs of a run are made from. */
export function deferredActionsOf(run: Run, actions: Action[]): DeferredActions {
  return {
    hook: run.hook,
    hookName: run.chain.hookName,
    actions,
    value: run.value,
    trace: run.interceptedAs?.trace,
    unit: decidingUnit(run.unit),
    isIntercepted: run.interceptedAs !== undefined,
    ...destinationOf(run),
  };
}

function succeedWithEffects(run: Run, result: unknown): Eventual<unknown> {
  if (run.unit !== undefined) warnOfSavepointWithoutUnit(run, run.unit);
  return run.deferred ? succeedWithJobs(run, run.deferred, result) : commit(run, result);
}

function succeedWithJobs(run: Run, actions: Action[], result: unknown): Eventual<unknown> {
  // Its transaction is gone, so a job that was stored now would stay.
  const abandoned = abandonment(run.unit);
  if (abandoned) return fail(run, abandoned);
  return branch(
    () => run.deps.jobs.prepare(deferredActionsOf(run, actions)),
    (jobs) => {
      run.effects.addJobs(jobs);
      return commit(run, result);
    },
    (error) => fail(run, error),
  );
}

function commit(run: Run, result: unknown): Eventual<unknown> {
  if (run.interceptedAs) return result;
  const { units, nesting } = run.deps;
  const end = (): Eventual<unknown> =>
    units.commit(run.effects, run.unit, result, { by: 'run', sync: run.sync });
  if (!run.effects.callsUserCode) {
    // No run can start inside one that only waits for its hand-off, so a burst of them is no loop.
    nesting.closeRun();
    return end();
  }
  return lastly(end, () => nesting.closeRun());
}
