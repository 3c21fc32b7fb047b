import { HooksError } from '../support/errors.js';
import type { Action } from '../registry/action.js';
import { isThenable } from '../support/eventual.js';
import { quoted, kindOf } from '../support/text.js';
import type { Run } from './run.js';

/** Reads what a condition returned. A promise is truthy, so it would let everything through. */
export function isMet(run: Run, action: Action, option: string, answer: unknown): boolean {
  if (typeof answer === 'boolean' || !isThenable(answer)) return Boolean(answer);
  Promise.resolve(answer).catch((error: unknown) => run.report(error, action.name));
  throw new HooksError(
    'HOOKS_INVALID_RETURN',
    `The ${quoted(option)} of ${quoted(action.name)} returned a promise for ` +
      `${quoted(run.chain.hookName)}. Make it synchronous, or move the check into the action.`,
  );
}

/** Asks `retry.when`. If that fails, it is reported, and the action's own error stands. */
export function mayRetry(run: Run, action: Action, error: unknown): boolean {
  const when = action.options.retry?.when;
  try {
    return !when || isMet(run, action, 'retry.when', when(error));
  } catch (fault) {
    run.report(fault, action.name);
    return false;
  }
}

/** Under `strictReturns`, refuses a result that the next action could not take for the hook. */
export function checkResult({ deps, chain }: Run, action: Action, result: unknown): void {
  if (!deps.strictReturns || result === undefined || result instanceof chain.hookClass) return;
  throw new HooksError(
    'HOOKS_INVALID_RETURN',
    `${quoted(action.name)} returned ${kindOf(result)}, but \`strictReturns\` asks for an ` +
      `instance of ${quoted(chain.hookName)}. Return the hook, or nothing.`,
  );
}
