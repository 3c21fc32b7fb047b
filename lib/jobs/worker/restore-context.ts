import { HooksError } from '../../support/errors.js';
import { ignore, settle, type Failure } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import type { JobOutcome } from './job-outcome.js';

/** Carries the caller's context, such as its tenant, into jobs. */
export interface DeferContext<Saved = any> {
  /** Called in the caller's context when a run ends. Its value is stored with the job. */
  capture: () => Saved;
  /** Calls `next` inside a context made from `saved`, and returns its result. It encloses each attempt. */
  restore: (saved: Saved, next: () => Promise<void>) => unknown;
}

/**
 * Calls `attempt` once, inside the user's `restore`, and waits for it whatever `restore` returns.
 * It gives the attempt's outcome if that was made, and the fault of `restore` if it had one.
 */
export async function inRestoredContext(
  context: DeferContext,
  saved: unknown,
  action: string,
  attempt: () => Promise<JobOutcome>,
): Promise<{ outcome?: JobOutcome; fault?: HooksError }> {
  let running: Promise<JobOutcome> | undefined;
  let result: Promise<void> | undefined;
  let isOver = false;
  const next = (): Promise<void> => {
    if (isOver && !result) return Promise.resolve();
    running ??= attempt();
    result ??= running.then((outcome) => {
      if (outcome.kind !== 'done') throw outcome.error;
    });
    result.catch(ignore);
    return result;
  };

  let thrown: Failure | undefined;
  try {
    await settle(context.restore(saved, next));
  } catch (error) {
    thrown = { error };
  }
  isOver = true;

  const outcome = await running;
  // After a failed attempt, `restore` is only passing that failure on.
  if (outcome && (outcome.kind !== 'done' || !thrown)) return { outcome };
  const what = thrown
    ? 'threw. See `cause`.'
    : 'did not call `next`. Call it, and return its result.';
  const fault = new HooksError(
    'HOOKS_INVALID_RETURN',
    `For ${quoted(action)}, \`defer.context.restore\` ${what}`,
    thrown && { cause: thrown.error },
  );
  return { outcome, fault };
}
