import { HooksError } from '../errors.js';
import type { Action } from '../registry/action.js';
import { isThenable } from '../support/eventual.js';
import { code } from '../support/text.js';
import type { Run } from './run.js';

/** Reads what a condition returned. A promise is truthy, so it would let everything through. */
export function holds(run: Run, action: Action, option: string, answer: unknown): boolean {
  if (typeof answer === 'boolean' || !isThenable(answer)) return Boolean(answer);
  Promise.resolve(answer).catch((error: unknown) => run.report(error, action.name));
  throw new HooksError(
    'HOOKS_INVALID_RETURN',
    `The ${code(option)} of ${code(action.name)} returned a promise for ` +
      `${code(run.plan.hookName)}. Make it synchronous, or move the check into the action.`,
  );
}

/** Asks `retry.when`. If that fails, it is reported, and the action's own error stands. */
export function mayRetry(run: Run, action: Action, error: unknown): boolean {
  const when = action.options.retry?.when;
  try {
    return !when || holds(run, action, 'retry.when', when(error));
  } catch (fault) {
    run.report(fault, action.name);
    return false;
  }
}
