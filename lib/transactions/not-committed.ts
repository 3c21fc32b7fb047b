import { HooksError } from '../support/errors.js';

/** The error for work that has resolved although its transaction had ended, or was aborted. */
export function notCommitted(cause?: unknown): HooksError {
  return new HooksError(
    'HOOKS_NOT_COMMITTED',
    'The work has resolved, but its transaction had already ended or was aborted, so it was not ' +
      'committed. Let SQL errors reach `hooks.transaction`, or catch them around an inner ' +
      '`hooks.transaction`, which is a savepoint. To roll back, throw.',
    cause === undefined ? undefined : { cause },
  );
}
