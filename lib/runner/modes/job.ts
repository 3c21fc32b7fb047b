import type { Action } from '../../registry/action.js';
import type { Failure } from '../../support/eventual.js';
import type { Run } from '../run.js';
import { Step } from '../step.js';

/** Makes one attempt at a deferred action, ends its effects, and gives its failure if any. */
export async function runJobAttempt(
  run: Run,
  action: Action,
  attempt: number,
): Promise<Failure | undefined> {
  const step = new Step(run, action, run.hook);
  let failure: Failure | undefined;
  try {
    run.throwIfAborted();
    await step.attempt(attempt);
  } catch (error) {
    failure = { error };
  }
  await step.endRun(failure);
  return failure;
}
