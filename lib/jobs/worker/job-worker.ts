import type { AsyncResource } from 'node:async_hooks';
import { transactionTimeoutOf, type Action } from '../../registry/action.js';
import type { HookRunner } from '../../runner/hook-runner.js';
import { runJobAttempt } from '../../runner/modes/job.js';
import type { Run } from '../../runner/run.js';
import { runDetached } from '../../support/detach.js';
import type { ErrorReporter, HooksError } from '../../support/errors.js';
import { after, type Eventual } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import type { Transactions } from '../../transactions/transactions.js';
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
import {
  DONE,
  outcomeOfError,
  waitAfter,
  type JobAttempt,
  type JobOutcome,
  type Task,
} from './job-outcome.js';
import { inRestoredContext, type DeferContext } from './restore-context.js';
import { needsDatabase, TransactionalAttempt } from './transactional-attempt.js';

/** What the worker needs from the app around it. */
export interface WorkerDeps {
  /** The async context of the boot, which holds nothing of any caller's. */
  readonly rootContext: AsyncResource;
  readonly report: ErrorReporter;
  /** Absent in an app with no database. */
  readonly transactions: Transactions | undefined;
  warn(message: string): void;
  deferredAction(name: string): Action | undefined;
  runnerFor(hook: object): HookRunner;
}

/** An attempt that has started. */
export interface RunningJob {
  /** Never rejects. */
  readonly outcome: Promise<JobOutcome>;
  /** Tells the action to stop, as when the job is no longer this app's. That is not reported. */
  abort(reason: unknown): void;
}

/** Long enough for a rolling deploy to move on. It grows with each attempt. */
const DEPLOY_PAUSE = 5000;

/** Runs jobs and judges their attempts, in the same way for every back end. */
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

  /** Starts one attempt at a stored job, which is active for as long as that lasts. */
  start(data: unknown, attempt: JobAttempt): RunningJob {
    const { action, hookName } = namesIn(data);
    let resolve!: (outcome: JobOutcome) => void;
    const outcome = new Promise<JobOutcome>((done) => (resolve = done));
    const active = this.active.count(
      { action, hookName, jobId: attempt.id },
      (job) => this.attempt(data, attempt, job),
      (result, job) => resolve(result ?? { kind: 'released', error: job.aborted?.error }),
    );
    return { outcome, abort: (reason) => active.abort(reason) };
  }

  /**
   * Makes one attempt at a job that is active already, on a hook of its own and in the async context
   * of the boot. Never rejects.
   */
  async attempt(data: unknown, attempt: JobAttempt, active: ActiveJob): Promise<JobOutcome> {
    try {
      const outcome = await this.detached(() => this.open(data, attempt, active));
      active.isDone = outcome.kind === 'done';
      return outcome;
    } catch (error) {
      return this.failUnrun(data, attempt, error);
    }
  }

  /** Reports the end of a job whose action did not get to run. */
  reportUnrun(names: { action: string; hookName: string; jobId?: string }, error: unknown): void {
    this.deps.report(error, { hook: undefined, ...names });
  }

  private open(job: unknown, attempt: JobAttempt, active: ActiveJob): Eventual<JobOutcome> {
    checkJob(job);
    const action = this.deps.deferredAction(job.action);
    if (!action) throw unknownAction(job);
    const task = { job, action, attempt, active };
    if (job.context && this.context) return this.runInContext(task, this.context);
    if (job.context) {
      this.deps.warn(
        `A job of ${quoted(action.name)} was stored with a context, but runs without it. ` +
          'Give this app the same `defer.context` as the one that deferred it.',
      );
    }
    return this.run(task, this.createRun(task));
  }

  /** The hook is revived inside the context too, since a type's `decode` may need that. */
  private async runInContext(task: Task, context: DeferContext): Promise<JobOutcome> {
    const { job, action, attempt } = task;
    const saved = revive(job, job.context!, undefined, this.types);
    let run: Run | undefined;
    const { outcome, fault } = await inRestoredContext(context, saved, action.name, async () => {
      try {
        run = this.createRun(task);
        return await this.run(task, run);
      } catch (error) {
        return this.failUnrun(job, attempt, error);
      }
    });
    if (!outcome) return this.failInRestore(task, fault);
    // The action has done its work, so it is not run again.
    if (fault) run?.report(fault, action.name);
    return outcome;
  }

  private failInRestore(task: Task, fault: unknown): JobOutcome {
    const { job, action, attempt } = task;
    try {
      return outcomeOfError(task, this.createRun(task), fault);
    } catch {
      // The hook cannot be revived without its context, so report the error of `restore`.
      if (attempt.attempt >= attempt.attempts) return this.failUnrun(job, attempt, fault);
      return { kind: 'retry', error: fault, wait: waitAfter(action, attempt.attempt) };
    }
  }

  private run(task: Task, run: Run): Eventual<JobOutcome> {
    const { action, attempt } = task;
    const timeout = transactionTimeoutOf(action);
    if (timeout !== undefined) return this.runInTransaction(task, run, timeout);
    return after(runJobAttempt(run, action, attempt.attempt), (failure) =>
      failure ? outcomeOfError(task, run, failure.error) : DONE,
    );
  }

  private async runInTransaction(task: Task, run: Run, timeout: number): Promise<JobOutcome> {
    const { transactions } = this.deps;
    // A boot refuses this, but a lazily loaded module cannot be refused.
    if (!transactions) throw needsDatabase(task.action);
    const attempt = new TransactionalAttempt(task, timeout, run, () => this.createRun(task));
    const failure = await attempt.perform(transactions);
    return failure ? outcomeOfError(task, attempt.run, failure.error) : DONE;
  }

  private createRun({ job, action, attempt, active }: Task): Run {
    const hook = reviveHook(job, action, this.types);
    const run = this.deps.runnerFor(hook).createRun(hook, undefined, false);
    run.job = { id: attempt.id, queue: attempt.queue, trace: job.trace };
    active.onAbort((reason) => run.abort(reason));
    return run;
  }

  private failUnrun(data: unknown, attempt: JobAttempt, error: unknown): JobOutcome {
    if (error instanceof ReleaseMismatchError && attempt.attempt < attempt.attempts) {
      return { kind: 'retry', error, wait: DEPLOY_PAUSE * attempt.attempt, awaitsRelease: true };
    }
    this.reportUnrun({ ...namesIn(data), jobId: attempt.id }, error);
    return { kind: 'failed', error };
  }
}

function unknownAction({ action, hook }: Job): HooksError {
  return new ReleaseMismatchError(
    'HOOKS_UNKNOWN_ACTION',
    `A job for ${quoted(hook)} needs the deferred action ${quoted(action)}, which this app does not ` +
      'have or has disabled. Retry the job on a release that has it.',
  );
}
