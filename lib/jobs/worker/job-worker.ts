import type { AsyncResource } from 'node:async_hooks';
import { HooksError, type ErrorReporter } from '../../support/errors.js';
import { retryDelay, type Action } from '../../registry/action.js';
import { lineageOf } from '../../registry/hook-class.js';
import { mayRetry } from '../../runner/conditions.js';
import type { HookRunner } from '../../runner/hook-runner.js';
import { runJobAttempt } from '../../runner/modes/job.js';
import type { Run } from '../../runner/run.js';
import { isCausedByAbort } from '../../support/abort.js';
import { quoted, functionName, isError } from '../../support/text.js';
import { nextTurn } from '../../support/timers.js';
import { ActiveJobs } from './active-jobs.js';
import {
  checkJob,
  forAnotherRelease,
  isForAnotherRelease,
  namesIn,
  reviveHook,
  type Job,
} from '../format/job.js';

/** What deferral needs from the app around it. */
export interface WorkerDeps {
  /** The async context of the boot, which holds nothing of any caller's. */
  readonly rootContext: AsyncResource;
  readonly report: ErrorReporter;
  deferredAction(name: string): Action | undefined;
  isRegistered(action: Action): boolean;
  runnerFor(hook: object): HookRunner;
}

/** One of a job's attempts. */
export interface JobAttempt {
  readonly attempt: number;
  readonly attempts: number;
  readonly signal: AbortSignal;
}

/** A failed attempt. Unless it is to be retried, it has been reported. */
export interface FailedAttempt {
  readonly error: unknown;
  readonly retry: boolean;
  /** Milliseconds to wait for a worker of another release, in place of the action's own delay. */
  readonly pause?: number;
}

/** Long enough for a rolling deploy to move on. It grows with each attempt. */
const DEPLOY_PAUSE = 5000;

/** Runs jobs, in the same way for every back end. */
export class JobWorker {
  readonly held: ActiveJobs;

  constructor(private readonly host: WorkerDeps) {
    this.held = new ActiveJobs(host.report);
  }

  /** Calls `work` outside the caller's async context, and after the caller has had its answer. */
  detached<T>(work: () => T | Promise<T>): Promise<T> {
    return this.host.rootContext.runInAsyncScope(() => nextTurn().then(work));
  }

  /** Makes one attempt, on a hook of its own. Never rejects. */
  async perform(data: unknown, turn: JobAttempt): Promise<FailedAttempt | undefined> {
    try {
      checkJob(data);
      const action = this.host.deferredAction(data.action);
      if (!action) throw forAnotherRelease(unknownAction(data));
      const hook = reviveHook(data, action);
      const run = this.host.runnerFor(hook).createRun(hook, { signal: turn.signal });
      return await attempt(run, action, data, turn);
    } catch (error) {
      if (isForAnotherRelease(error) && turn.attempt < turn.attempts) {
        return { error, retry: true, pause: DEPLOY_PAUSE * turn.attempt };
      }
      this.reportUnrun(data, error);
      return { error, retry: false };
    }
  }

  /** Reports the end of a job whose action did not get to run. */
  reportUnrun(data: unknown, error: unknown): void {
    this.host.report(error, { hook: undefined, ...namesIn(data) });
  }

  /** Milliseconds to wait after attempt number `failed` of this job. */
  delayAfter(data: unknown, failed: number): number {
    const retry = this.host.deferredAction(namesIn(data).action)?.options.retry;
    return retry ? retryDelay(retry, Math.max(1, Math.min(failed, retry.attempts - 1))) : 0;
  }
}

async function attempt(
  run: Run,
  action: Action,
  job: Job,
  turn: JobAttempt,
): Promise<FailedAttempt | undefined> {
  const failure = await runJobAttempt(run, action, turn.attempt, job.trace);
  if (!failure) return undefined;
  const { error } = failure;
  const { aborted } = run;
  const retry =
    !aborted &&
    turn.attempt < turn.attempts &&
    !isUnrecoverable(error) &&
    mayRetry(run, action, error);
  if (!retry && !(aborted && isCausedByAbort(error, aborted.error))) run.report(error, action.name);
  return { error, retry };
}

/** BullMQ's `UnrecoverableError` or a subclass, known by name so that BullMQ need not be loaded. */
function isUnrecoverable(error: unknown): boolean {
  if (!isError(error)) return false;
  const classNames = lineageOf(error).map((link) => functionName(link.constructor));
  return [error.name, ...classNames].includes('UnrecoverableError');
}

function unknownAction({ action, hook }: Job): HooksError {
  return new HooksError(
    'HOOKS_UNKNOWN_ACTION',
    `A job for ${quoted(hook)} needs the deferred action ${quoted(action)}, which this app does not ` +
      'have or has disabled. Retry the job on a release that has it.',
  );
}
