import type { Action } from '../../registry/action.js';
import { after, branch, promised, type Eventual, type Failure } from '../../support/eventual.js';
import { joining } from '../joining.js';
import type { Run } from '../run.js';
import { Step } from '../step.js';

/** Makes one attempt at a deferred action, ends its effects, and gives its failure if any. */
export function runJobAttempt(
  run: Run,
  action: Action,
  attempt: number,
): Eventual<Failure | undefined> {
  const step = new Step(run, action, run.hook);
  const end = (failure?: Failure): Eventual<Failure | undefined> =>
    after(step.endRun(failure), () => failure);
  return branch(
    () => {
      run.throwIfAborted();
      return step.attempt(attempt);
    },
    () => end(),
    (error) => end({ error }),
  );
}

/**
 * Makes one attempt inside the caller's transaction, whose end is also the end of its effects. It
 * rejects as soon as the run is aborted, since that transaction must not stay open for a deaf action.
 */
export async function runJobAttemptInTransaction(
  run: Run,
  action: Action,
  attempt: number,
): Promise<void> {
  const step = new Step(run, action, run.hook);
  try {
    await new Promise((resolve, reject) => {
      run.throwIfAborted();
      run.onAbort((reason) => {
        step.abort(reason);
        reject(reason);
      });
      promised(() => joining(run, () => step.attempt(attempt))).then(resolve, reject);
    });
  } finally {
    step.effects?.mergeInto(run.effects);
    if (run.unit) run.effects.mergeInto(run.unit.effects);
  }
}
