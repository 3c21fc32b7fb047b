import { HooksError } from '../errors.js';
import { branch, ignore, settle, type Eventual, type Failure } from '../support/eventual.js';
import { code, kindOf } from '../support/text.js';
import type { Attempt } from './attempt.js';

/** A rollback or a cleanup. */
export interface Undo {
  readonly kind: 'rollback' | 'cleanup';
  readonly fn: (error?: unknown) => unknown;
}

/** One on a run's stack, with the attempt that registered it. */
export interface OwnedUndo extends Undo {
  readonly attempt: Attempt;
}

/** The error for what `who` has registered in place of a function. */
export function notAnUndo(who: string, kind: Undo['kind'], given: unknown): HooksError {
  return new HooksError(
    'HOOKS_INVALID_ACTION',
    `${who} registered ${kindOf(given)} as a ${kind}. Pass the function; do not call it.`,
  );
}

/** Calls an entry, if it applies to this outcome. */
export function perform({ kind, fn }: Undo, failure: Failure | undefined): Eventual<unknown> {
  return settle(kind === 'cleanup' ? fn() : failure && fn(failure.error));
}

/** Empties a stack from the top, awaiting each entry. Never fails. */
export function unwind(stack: OwnedUndo[], failure: Failure | undefined): Eventual<void> {
  for (let undo = stack.pop(); undo; undo = stack.pop()) {
    const pending = play(undo, failure);
    if (!pending) continue;
    const { run, action } = undo.attempt;
    if (!run.sync) return pending.then(() => unwind(stack, failure));
    run.report(
      new HooksError(
        'HOOKS_NOT_SYNC',
        `${code(action.name)} registered an async ${undo.kind} for ${code(run.plan.hookName)}. ` +
          'It was started, but `runHookSync` cannot wait for it. Use `runHook`.',
      ),
      action.name,
    );
  }
}

/** Performs an entry, and reports its failure. Never fails. */
export function play(undo: OwnedUndo, failure: Failure | undefined): Eventual<void> {
  const { run, action } = undo.attempt;
  return branch(
    () => perform(undo, failure),
    ignore,
    (error) => run.report(error, action.name),
  );
}
