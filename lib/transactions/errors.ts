import { invalidOption } from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import { quoted } from '../support/text.js';

export const OWNER = '`hooks.transaction()`';

export function noDatabase(): HooksError {
  return invalidOption(
    OWNER,
    'this app has no database. Set `database` on `HooksModule`, such as `fromTypeOrm(dataSource)` ' +
      'from `nest-hooks/orms`, or give such an adapter to `HooksOutboxModule`. For a client with no ' +
      'adapter, give either of them a `transaction` function.',
  );
}

export function needsSecondConnection(): HooksError {
  return invalidOption(
    OWNER,
    'SQLite and a single connection have one transaction at a time, so an independent one would ' +
      'wait for good. Make it a savepoint, or start it after the transaction around it has ended.',
  );
}

export function otherIsolation(): HooksError {
  return invalidOption(
    OWNER,
    'inside a transaction it is a savepoint, which cannot have an `isolation` of its own. Give ' +
      'that `isolation` to the outermost `hooks.transaction`, or leave it out here.',
  );
}

export function workNotAwaited(): HooksError {
  return invalidOption(
    OWNER,
    'your `transaction` function has resolved before the work did. It must call the work, await ' +
      'it, and resolve after the commit.',
  );
}

/** `subject` is what `runOf`, `savepointOf` or `unitOf` gives. */
export function leftRunning(subject: string): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    `${subject} was still going when the work of \`hooks.transaction\` ended, so the transaction ` +
      'was rolled back. Await it inside the work.',
  );
}

export function startedLate(subject: string): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    `${subject} came after the work of its \`hooks.transaction\` had ended. Await it inside the work.`,
  );
}

export function afterRollback(subject: string): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    `${subject} was started by work whose \`hooks.transaction\` has been rolled back, so it was refused. ` +
      'If it does not belong to that work, put it in `unitOfWork(work, { independent: true })`.',
  );
}

export function takenAlong(hookName: string, cause: unknown): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    `A savepoint was rolled back while a run of ${quoted(hookName)} was going on beside it, and may ` +
      "have taken that run's writes along. So the whole transaction was rolled back. Await the one " +
      'before you start the other, or put each in a `hooks.transaction` of its own.',
    { cause },
  );
}

export function runOf(hookName: string): string {
  return `A run of ${quoted(hookName)}`;
}

export function savepointOf(hookName: string | undefined): string {
  const inner = 'An inner `hooks.transaction`';
  return hookName === undefined ? inner : `${inner}, in a run of ${quoted(hookName)},`;
}

export function unitOf(hookName: string): string {
  return `A unit of work, with a run of ${quoted(hookName)},`;
}
