import { HooksError } from '../support/errors.js';
import { branch, ignore, settle, type Eventual, type Failure } from '../support/eventual.js';
import { kindOf } from '../support/text.js';

/** A rollback, which runs if the work fails, or a cleanup, which runs when it ends. */
export interface Callback {
  readonly kind: 'rollback' | 'cleanup';
  readonly fn: (error?: unknown) => unknown;
  /** Gets what `fn` throws. */
  readonly onError: (error: unknown) => void;
  /** Called if `fn` is async where nothing can wait for it. */
  readonly onNotAwaited?: () => void;
}

/** The error for what `who` has registered in place of a function. */
export function notACallback(who: string, kind: Callback['kind'], given: unknown): HooksError {
  return new HooksError(
    'HOOKS_INVALID_ACTION',
    `${who} registered ${kindOf(given)} as a ${kind}. Pass the function; do not call it.`,
  );
}

/** Calls a callback if it applies to this outcome. Never fails. */
export function runCallback(
  { kind, fn, onError }: Callback,
  failure: Failure | undefined,
): Eventual<void> {
  if (kind === 'rollback' && !failure) return undefined;
  return branch(
    () => settle(kind === 'cleanup' ? fn() : fn(failure!.error)),
    ignore,
    (error) => {
      onError(error);
    },
  );
}
