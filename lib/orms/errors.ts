import { HooksError } from '../support/errors.js';

export function cannotOpen(reason: string): HooksError {
  return new HooksError('HOOKS_INVALID_OPTION', `\`hooks.transaction\` ${reason}`);
}

export function connectionIsTaken(): HooksError {
  return cannotOpen(
    "cannot begin: the client's one connection is in a transaction that something else has opened. " +
      'Open that one with `hooks.transaction` too. Then they take turns, and an inner one is a savepoint.',
  );
}

export function noParent(): HooksError {
  return new HooksError(
    'HOOKS_NO_TRANSACTION',
    '`hooks.transaction` would be a savepoint here, but the transaction around it has ended, or is ' +
      "not one of the adapter's client. Await it inside that transaction, or pass `{ independent: true }`.",
  );
}

export function handleIsCutOff(): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    'The transaction of this handle has ended, so the statement was not sent. Await all work inside ' +
      '`hooks.transaction`, and stop an action when its `signal` aborts.',
  );
}
