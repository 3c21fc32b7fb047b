import { branch, promised, settle, type Eventual } from '../support/eventual.js';
import type { Run } from './run.js';
import { Step } from './step.js';

/** Gives at least one more action its turn, and returns what the last of them gave. */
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
export function runInOrder(
  run: Run,
  advance: Advance,
  operation?: Operation,
  latest?: unknown,
): Eventual<unknown> {
  let pending: Promise<unknown> | undefined;
  try {
    pending = proceed(run, advance, latest);
  } catch (error) {
    return run.fail(error);
  }
  if (pending === undefined) return finish(run, operation);
  if (run.hasNext) return follow(run, advance, operation, pending);
  // The last action needs no promise of ours beside the one that `then` makes.
  return pending.then(
    (result) => runInOrder(run, advance, operation, result),
    (error) => run.fail(error),
  );
}

/** Takes a result and goes on for as long as nothing has to be waited for. */
function proceed(run: Run, advance: Advance, latest: unknown): Promise<unknown> | undefined {
  for (let result = latest; ; result = advance(run)) {
    const { inline } = run;
    if (result !== undefined && result !== run.value) {
      if (result instanceof Promise && !run.sync) return result;
      if (inline !== undefined) result = inline.receive(result);
      if (result instanceof Promise) return result;
      if (result !== undefined) run.value = result;
    }
    if (inline !== undefined) {
      if (inline.stopped) run.stoppedBy = inline.action;
      run.inline = undefined;
    }
    run.throwIfAborted();
    if (!run.hasNext) return undefined;
  }
}

/** One promise and one pair of callbacks serve the rest of the chain, however long it is. */
function follow(
  run: Run,
  advance: Advance,
  operation: Operation | undefined,
  first: Promise<unknown>,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const onError = (error: unknown): void => resolve(promised(() => run.fail(error)));
    const onResult = (result: unknown): void => {
      let pending: Promise<unknown> | undefined;
      try {
        pending = proceed(run, advance, result);
      } catch (error) {
        return onError(error);
      }
      if (pending !== undefined) return void pending.then(onResult, onError);
      try {
        resolve(finish(run, operation));
      } catch (error) {
        reject(error);
      }
    };
    first.then(onResult, onError);
  });
}

function finish(run: Run, operation: Operation | undefined): Eventual<unknown> {
  return operation === undefined ? run.succeed(run.value) : operate(run, operation);
}

/** Once the operation has started, its outcome stands: an abort cannot make it not have happened. */
function operate(run: Run, operation: Operation): Eventual<unknown> {
  return branch(
    () => settle(operation(run.value)),
    (result) => run.succeed(result),
    (error) => run.fail(error),
  );
}
