import type { Commit } from '../effects/pending-effects.js';
import type { Action } from '../registry/action.js';
import { releaseOnce } from '../registry/once.js';
import { notSync } from '../support/errors.js';
import { branch, isAsyncFunction, lastly, type Eventual } from '../support/eventual.js';
import { quoted } from '../support/text.js';
import { NO_OPTIONS } from './run-options.js';
import { Run } from './run.js';

/** Makes the attempts at the action in the run that it is given, and ends that run's effects. */
type Perform = (ownRun: Run) => Eventual<unknown>;

/** Leaves an after-commit action with the effects of its run, which decide whether it is called. */
export function waitForCommit(run: Run, action: Action, perform: Perform): void {
  if (run.unit === undefined) checkWithoutUnit(run, action);
  if (action.source.scope !== 'singleton') run.keepRequestFor(action);
  run.effects.addAfterCommit((commit) =>
    branch(
      () => guarded(run, action, commit, () => perform(ownRun(run, commit))),
      // An interceptor may have answered in place of the action, which has then not been used.
      () => releaseOnce(action),
      (error) => {
        releaseOnce(action);
        run.report(error, action.name);
      },
    ),
  );
}

/** With no unit, the run itself stands for the commit, and its caller waits for the action. */
function checkWithoutUnit(run: Run, action: Action): void {
  if (run.sync) refuseIfAsync(run, action);
  const { transaction } = run.options;
  if (transaction === undefined || transaction === null) return;
  run.warn(
    `A run of ${quoted(run.chain.hookName)} has a \`transaction\`, but its \`afterCommit\` actions ` +
      'cannot wait for the commit, so they run before it. Open the transaction with ' +
      '`hooks.transaction`, or put it inside `unitOfWork`.',
  );
}

/** What can be known ahead is refused now, while the run can still be rolled back. */
function refuseIfAsync(run: Run, action: Action): void {
  const { source } = action;
  if (source.scope !== 'singleton') return run.refuse(action, `is ${source.scope}-scoped`);
  const method: unknown = Reflect.get(source.instance, action.method);
  if (typeof method === 'function' && isAsyncFunction(method)) run.refuse(action, 'is async');
  for (const { name, instance } of run.chain.actionInterceptors) {
    if (!isAsyncFunction(Reflect.get(instance, 'interceptAction'))) continue;
    run.abort(notSync(run.chain.hookName, name, 'is async'));
    run.throwIfAborted();
  }
}

/** It has the value and the request scope of `origin`, but neither its signal nor its effects. */
function ownRun(origin: Run, { sync }: Commit): Run {
  const run = new Run(origin.chain, origin.deps, origin.hook, NO_OPTIONS, sync);
  run.value = origin.value;
  run.scope = origin;
  return run;
}

/** Calls `work` where the guard against loops sees it, at the depth of its run. */
function guarded(
  origin: Run,
  action: Action,
  commit: Commit,
  work: () => Eventual<unknown>,
): Eventual<unknown> {
  if (commit.by === 'run') {
    origin.afterCommitAction = action;
    return work();
  }
  // The run ended before its unit did, so a loop through units would leave no run open.
  const { nesting } = origin.deps;
  return nesting.guard(
    origin.chain.hookName,
    () => action.name,
    () => {
      nesting.openRun();
      return lastly(work, () => nesting.closeRun());
    },
  );
}
