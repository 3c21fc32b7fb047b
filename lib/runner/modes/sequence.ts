import { after, branch, promised, settle, type Eventual } from '../../support/eventual.js';
import { checkResult } from '../conditions.js';
import { deferredActionsOf, fail, succeed } from '../outcome.js';
import type { Run } from '../run.js';
import { Step } from '../step.js';

/** Runs at least one more action, and returns what the last of them gave. */
export type Advance = (run: Run) => unknown;

export type Operation = (value: any) => unknown;

export function nextStep(run: Run): Step {
  return new Step(run, run.nextAction(), run.value);
}

export const advanceOneStep: Advance = (run) => nextStep(run).perform();

/**
 * Runs the remaining actions one after another, each on what the one before gave, and then the
 * operation. `latest` is a result that has just arrived.
 */
export function runSequence(
  run: Run,
  advance: Advance,
  operation?: Operation,
  latest?: unknown,
): Eventual<unknown> {
  let pending: Promise<unknown> | undefined;
  try {
    pending = runUntilPending(run, advance, latest);
  } catch (error) {
    return failAtAction(run, error);
  }
  if (pending === undefined) return finish(run, operation);
  if (run.hasNext) return awaitRest(run, advance, operation, pending);
  return awaitLast(run, advance, operation, pending);
}

/** The last action needs no promise of ours beside the one that `then` makes. */
function awaitLast(
  run: Run,
  advance: Advance,
  operation: Operation | undefined,
  pending: Promise<unknown>,
): Promise<unknown> {
  return pending.then(
    (result) => runSequence(run, advance, operation, result),
    (error) => failAtAction(run, error),
  );
}

/** Takes a result and goes on for as long as nothing has to be waited for. */
function runUntilPending(
  run: Run,
  advance: Advance,
  latest: unknown,
): Promise<unknown> | undefined {
  for (let result = latest; ; result = advance(run)) {
    if (result !== undefined && result !== run.value) {
      if (result instanceof Promise && !run.sync) return result;
      const pending = takeResult(run, result);
      if (pending !== undefined) return pending;
    }
    const { compiledCall } = run;
    if (compiledCall !== undefined) {
      if (compiledCall.stopped) run.stoppedBy = compiledCall.action;
      run.compiledCall = undefined;
    }
    if (run.abortState !== undefined) run.throwIfAborted();
    if (!run.hasNext) return undefined;
  }
}

/** Makes a result the run's value, unless it has to be waited for. A step has checked its own. */
function takeResult(run: Run, returned: unknown): Promise<unknown> | undefined {
  const { compiledCall } = run;
  const result = compiledCall ? compiledCall.receive(returned) : returned;
  if (result instanceof Promise) return result;
  if (compiledCall) checkResult(run, compiledCall.action, result);
  if (result !== undefined) run.value = result;
  return undefined;
}

/** One promise and one pair of callbacks serve the rest of the chain, however long it is. */
function awaitRest(
  run: Run,
  advance: Advance,
  operation: Operation | undefined,
  first: Promise<unknown>,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const onError = (error: unknown): void => resolve(promised(() => failAtAction(run, error)));
    const onResult = (result: unknown): void => {
      let pending: Promise<unknown> | undefined;
      try {
        pending = runUntilPending(run, advance, result);
      } catch (error) {
        return onError(error);
      }
      if (pending !== undefined) {
        pending.then(onResult, onError);
        return;
      }
      try {
        resolve(finish(run, operation));
      } catch (error) {
        reject(error);
      }
    };
    first.then(onResult, onError);
  });
}

function failAtAction(run: Run, error: unknown): Eventual<never> {
  return fail(run, run.failureFor(error, run.currentAction));
}

function finish(run: Run, operation: Operation | undefined): Eventual<unknown> {
  return operation === undefined ? succeed(run, run.value) : runOperation(run, operation);
}

/** Once the operation has started, its outcome stands: an abort cannot make it not have happened. */
function runOperation(run: Run, operation: Operation): Eventual<unknown> {
  // Past the end, so that a run which the operation starts is not blamed on the last action.
  run.index = run.chain.actions.length + 1;
  return branch(
    () => {
      const checked =
        run.deferred && run.deps.jobs.checkAhead(deferredActionsOf(run, run.deferred));
      return after(checked, () => {
        run.throwIfAborted();
        return settle(operation(run.value));
      });
    },
    (result) => succeed(run, result),
    (error) => fail(run, error),
  );
}
