import { HooksError } from '../errors.js';
import { branch, ignore, settle, type Eventual, type Failure } from '../support/eventual.js';
import { code } from '../support/text.js';
import type { Attempt } from './attempt.js';

/** A rollback or a cleanup, and the attempt that registered it. */
export interface Undo {
  readonly kind: 'rollback' | 'cleanup';
  readonly fn: (error?: unknown) => unknown;
  readonly attempt: Attempt;
}

/** Empties a stack from the top, awaiting each entry. Never fails. */
export function unwind(stack: Undo[], failure: Failure | undefined): Eventual<void> {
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

/** Calls one entry, if it applies to this outcome. Never fails. */
export function play({ kind, fn, attempt }: Undo, failure: Failure | undefined): Eventual<void> {
  if (kind === 'rollback' && !failure) return;
  return branch(
    () => settle(kind === 'rollback' ? fn(failure!.error) : fn()),
    ignore,
    (error) => attempt.run.report(error, attempt.action.name),
  );
}
