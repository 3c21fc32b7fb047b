import { NO_EFFECTS } from '../effects/pending-effects.js';
import type { Action } from '../registry/action.js';
import { after, branch, throwAfter, type Eventual, type Failure } from '../support/eventual.js';
import type { Run } from './run.js';

/** The run's work has given `result`. That is final unless interceptors have the last word. */
export function succeed(run: Run, result: unknown): Eventual<unknown> {
  if (run.deferred !== undefined) addJobs(run, run.deferred);
  if (run.ownEffects !== undefined) return run.interceptedAs ? result : commit(run, result);
  run.ownEffects = NO_EFFECTS;
  run.deps.nesting.open--;
  return result;
}

/** The run's work has thrown `error`: rolls back, unless interceptors will, and throws it on. */
export function fail(run: Run, error: unknown): Eventual<never> {
  return throwAfter(run.interceptedAs ? undefined : end(run, { error }), error);
}

function addJobs({ chain, deps, effects, value, interceptedAs }: Run, actions: Action[]): void {
  const trace = interceptedAs?.trace;
  effects.jobs = deps.createJobs({ hookName: chain.hookName, actions, value, trace });
}

/** Hands off the jobs, then runs the cleanups. */
function commit(run: Run, result: unknown): Eventual<unknown> {
  return branch(
    () => run.effects.jobs?.handOff(result),
    () => after(end(run, undefined), () => result),
    (error) => throwAfter(end(run, undefined), error),
  );
}

function end(run: Run, failure: Failure | undefined): Eventual<unknown> {
  return after(run.effects.end(failure, run.sync), () => run.deps.nesting.open--);
}
