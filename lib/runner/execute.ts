import type { HookRun } from '../registry/interceptor.js';
import { after, type Eventual } from '../support/eventual.js';
import { enclose } from './enclose.js';
import type { Plan } from './plan.js';
import type { RunOptions } from './run-options.js';
import { Run } from './run.js';

/** A way to go through the actions. It ends by calling the run's `succeed` or `fail`. */
export type Way = (run: Run) => Eventual<unknown>;

/** Runs a hook in one of the ways, inside its run interceptors. */
export function execute(
  plan: Plan,
  hook: object,
  options: RunOptions,
  sync: boolean,
  way: Way,
): Eventual<unknown> {
  const { nesting } = plan.host;
  nesting.checkStack(plan.hookName);
  nesting.stacked++;
  try {
    return nesting.isTracking
      ? executeTracked(plan, hook, options, sync, way)
      : start(plan, hook, options, sync, way);
  } finally {
    nesting.stacked--;
  }
}

function executeTracked(
  ...[plan, hook, options, sync, way]: Parameters<typeof execute>
): Eventual<unknown> {
  let latest: Run | undefined;
  return plan.host.nesting.track(
    plan.hookName,
    () => latest?.currentAction?.name,
    () => start(plan, hook, options, sync, (run) => way((latest = run))),
  );
}

function start(
  plan: Plan,
  hook: object,
  options: RunOptions,
  sync: boolean,
  way: Way,
): Eventual<unknown> {
  return plan.runInterceptors.length === 0
    ? way(new Run(plan, hook, options, sync))
    : executeEnclosed(plan, hook, options, sync, way);
}

function executeEnclosed(
  ...[plan, hook, options, sync, way]: Parameters<typeof execute>
): Eventual<unknown> {
  if (options.signal?.aborted) throw options.signal.reason;
  const subject: HookRun = { hook, hookName: plan.hookName };
  let latest: Run | undefined;
  const outcome = enclose({
    interceptors: plan.runInterceptors,
    method: 'interceptRun',
    subject,
    sync,
    open: () => {
      const run = (latest = new Run(plan, hook, options, sync));
      return {
        start: () => way(run),
        abandon: (reason) => run.abort(reason),
        rollBack: (error) => run.rollBack(error),
      };
    },
    report: (error, action) => plan.host.report(error, { hook, hookName: plan.hookName, action }),
  });
  // An interceptor may have answered by itself, or in place of a failure.
  return after(outcome, (result) =>
    latest && !latest.failure ? latest.commit(result, subject.trace) : result,
  );
}
