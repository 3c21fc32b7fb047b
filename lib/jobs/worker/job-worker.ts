import type { AsyncResource } from 'node:async_hooks';
import { retryDelay, type Action } from '../../registry/action.js';
import { lineageOf } from '../../registry/hook-class.js';
import { mayRetry } from '../../runner/conditions.js';
import type { HookRunner } from '../../runner/hook-runner.js';
import { runJobAttempt } from '../../runner/modes/job.js';
import type { Run } from '../../runner/run.js';
import { isCausedByAbort } from '../../support/abort.js';
import { runDetached } from '../../support/detach.js';
import type { ErrorReporter, HooksError } from '../../support/errors.js';
import { functionName, isError, quoted } from '../../support/text.js';
import {
  checkJob,
  namesIn,
  ReleaseMismatchError,
  revive,
  reviveHook,
  type Job,
} from '../format/job.js';
import type { ListedTypes } from '../format/listed-types.js';
import { ActiveJobs, type ActiveJob } from './active-jobs.js';
import { inRestoredContext, type DeferContext } from './restore-context.js';

/** What the worker needs from the app around it. */
export interface WorkerDeps {
  /** The async context of the boot, which holds nothing of any caller's. */
  readonly rootContext: AsyncResource;
  readonly report: ErrorReporter;
  readonly transactions?: { readonly isAvailable: boolean };
  warn(message: string): void;
  deferredAction(name: string): Action | undefined;
  runnerFor(hook: object): HookRunner;
}

/** One of a job's attempts. */
export interface JobAttempt {
  readonly id: string;
  /** The name in `defer.queues`, or `default`. */
  readonly queue: string;
  readonly attempt: number;
  readonly attempts: number;
  readonly active?: ActiveJob;
}

/** Unless the job is to be retried, its error has been reported. */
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
  readonly active: ActiveJobs;

  constructor(
    private readonly deps: WorkerDeps,
    private readonly types: ListedTypes,
    private readonly context: DeferContext | undefined,
  ) {
    this.active = new ActiveJobs(deps.report);
  }

  /** Calls `work` outside the caller's async context. */
  detached<T>(work: () => T): T {
    return runDetached(this.deps.rootContext, work);
  }

  /** Makes one attempt, on a hook of its own, in the async context of the boot. Never rejects. */
  async perform(data: unknown, attempt: JobAttempt): Promise<FailedAttempt | undefined> {
    try {
      return await this.detached(() => this.start(data, attempt));
    } catch (error) {
      return this.failUnrun(data, attempt, error);
    }
  }

  /** Reports the end of a job whose action did not get to run. */
  reportUnrun(names: { action: string; hookName: string; jobId?: string }, error: unknown): void {
    this.deps.report(error, { hook: undefined, ...names });
  }

  /** Milliseconds to wait after attempt number `failed` of a job of this action. */
  delayAfter(action: string, failed: number): number {
    const retry = this.deps.deferredAction(action)?.options.retry;
    return retry ? retryDelay(retry, Math.max(1, Math.min(failed, retry.attempts - 1))) : 0;
  }

  private start(job: unknown, attempt: JobAttempt): Promise<FailedAttempt | undefined> {
    checkJob(job);
    const action = this.deps.deferredAction(job.action);
    if (!action) throw unknownAction(job);
    if (job.context && this.context) return this.startInContext(this.context, job, action, attempt);
    if (job.context) {
      this.deps.warn(
        `A job of ${quoted(action.name)} was stored with a context, but runs without it. ` +
          'Give this app the same `defer.context` as the one that deferred it.',
      );
    }
    return runAttempt(this.createRun(job, action, attempt), action, attempt);
  }

  /** The hook is revived inside the context too, since a type's `decode` may need that. */
  private async startInContext(
    context: DeferContext,
    job: Job,
    action: Action,
    attempt: JobAttempt,
  ): Promise<FailedAttempt | undefined> {
    const saved = revive(job, job.context!, undefined, this.types);
    let run: Run | undefined;
    const { wasCalled, outcome, fault } = await inRestoredContext(
      context,
      saved,
      action.name,
      async () => {
        try {
          run = this.createRun(job, action, attempt);
        } catch (error) {
          return this.failUnrun(job, attempt, error);
        }
        return runAttempt(run, action, attempt);
      },
    );
    if (!wasCalled) return this.failInRestore(job, action, attempt, fault);
    // The action has done its work, so it is not run again.
    if (fault) run?.report(fault, action.name);
    return outcome;
  }

  private createRun(job: Job, action: Action, attempt: JobAttempt): Run {
    const hook = reviveHook(job, action, this.types);
    const run = this.deps.runnerFor(hook).createRun(hook, undefined, false);
    run.job = { id: attempt.id, queue: attempt.queue, trace: job.trace };
    attempt.active?.onAbort((reason) => run.abort(reason));
    return run;
  }

  private failInRestore(
    job: Job,
    action: Action,
    attempt: JobAttempt,
    fault: unknown,
  ): FailedAttempt {
    try {
      return decideRetry(this.createRun(job, action, attempt), action, attempt, fault);
    } catch {
      // The hook cannot be revived without its context, so report the error of `restore`.
      if (attempt.attempt < attempt.attempts) return { error: fault, retry: true };
      return this.failUnrun(job, attempt, fault);
    }
  }

  private failUnrun(data: unknown, attempt: JobAttempt, error: unknown): FailedAttempt {
    if (error instanceof ReleaseMismatchError && attempt.attempt < attempt.attempts) {
      return { error, retry: true, pause: DEPLOY_PAUSE * attempt.attempt };
    }
    this.reportUnrun({ ...namesIn(data), jobId: attempt.id }, error);
    return { error, retry: false };
  }
}

async function runAttempt(
  run: Run,
  action: Action,
  attempt: JobAttempt,
): Promise<FailedAttempt | undefined> {
  const failure = await runJobAttempt(run, action, attempt.attempt);
  return failure && decideRetry(run, action, attempt, failure.error);
}

/** Decides whether the job is tried again, and reports its error if it is not. */
function decideRetry(run: Run, action: Action, job: JobAttempt, error: unknown): FailedAttempt {
  const { aborted } = run;
  const hasAttemptsLeft = !aborted && job.attempt < job.attempts && !isUnrecoverable(error);
  const retry = hasAttemptsLeft && mayRetry(run, action, error);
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
  return new ReleaseMismatchError(
    'HOOKS_UNKNOWN_ACTION',
    `A job for ${quoted(hook)} needs the deferred action ${quoted(action)}, which this app does not ` +
      'have or has disabled. Retry the job on a release that has it.',
  );
}
