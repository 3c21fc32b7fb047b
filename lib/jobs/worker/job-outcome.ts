import { retryDelay, type Action } from '../../registry/action.js';
import { lineageOf } from '../../registry/hook-class.js';
import { mayRetry } from '../../runner/conditions.js';
import type { Run } from '../../runner/run.js';
import { isCausedByAbort } from '../../support/abort.js';
import { functionName, isError } from '../../support/text.js';
import type { Job } from '../format/job.js';
import { Snooze } from '../snooze.js';
import type { ActiveJob } from './active-jobs.js';

/** One of a job's attempts, as its back end asks for it. */
export interface JobAttempt {
  readonly id: string;
  /** The name in `defer.queues`, or `default`. */
  readonly queue: string;
  readonly attempt: number;
  readonly attempts: number;
  /**
   * For a `transactional` action: called in the attempt's transaction, once the action has succeeded.
   * What it throws fails the attempt. To give the job up instead, abort it and then throw.
   */
  readonly beforeCommit?: (transaction: unknown) => Promise<void>;
  /** Whether an error is the back end's own way for an action to hand its job back. */
  readonly isRelease?: (error: unknown) => boolean;
}

/** An attempt at a job that has been read, and whose action this app has. */
export interface Task {
  readonly job: Job;
  readonly action: Action;
  readonly attempt: JobAttempt;
  readonly active: ActiveJob;
}

/**
 * What an attempt has come to. A back end only stores it: all that had to be reported has been.
 * Only `retry` and `failed` count as an attempt. A `wait` is in whole milliseconds.
 */
export type JobOutcome =
  | { readonly kind: 'done' }
  | {
      readonly kind: 'retry';
      readonly error: unknown;
      readonly wait: number;
      /** The wait is for a worker of another release, so no back-off of the back end's replaces it. */
      readonly awaitsRelease?: true;
    }
  | { readonly kind: 'snooze'; readonly error: unknown; readonly wait: number }
  /** The job was aborted or handed back, and is due at once for whoever takes it next. */
  | { readonly kind: 'released'; readonly error: unknown }
  | { readonly kind: 'failed'; readonly error: unknown };

export const DONE: JobOutcome = { kind: 'done' };

/** Decides what the error of an attempt means, and reports it if that is the last word on it. */
export function outcomeOfError(
  { action, attempt, active }: Task,
  run: Run,
  error: unknown,
): JobOutcome {
  if (error instanceof Snooze) {
    return { kind: 'snooze', error, wait: Math.max(0, Math.ceil(error.ms)) };
  }
  if (attempt.isRelease?.(error)) return { kind: 'released', error };
  const { aborted } = active;
  if (aborted) {
    if (!isCausedByAbort(error, aborted.error)) run.report(error, action.name);
    return { kind: 'released', error };
  }
  const hasAttemptsLeft = attempt.attempt < attempt.attempts && !isUnrecoverable(error);
  if (hasAttemptsLeft && mayRetry(run, action, error)) {
    return { kind: 'retry', error, wait: waitAfter(action, attempt.attempt) };
  }
  run.report(error, action.name);
  return { kind: 'failed', error };
}

/** Whole milliseconds to wait after attempt number `failed`. The job may have more than its action. */
export function waitAfter(action: Action, failed: number): number {
  const { retry } = action.options;
  if (!retry) return 0;
  return Math.ceil(retryDelay(retry, Math.max(1, Math.min(failed, retry.attempts - 1))));
}

/** BullMQ's `UnrecoverableError` or a subclass, known by name so that BullMQ need not be loaded. */
function isUnrecoverable(error: unknown): boolean {
  if (!isError(error)) return false;
  const classNames = lineageOf(error).map((link) => functionName(link.constructor));
  return [error.name, ...classNames].includes('UnrecoverableError');
}
