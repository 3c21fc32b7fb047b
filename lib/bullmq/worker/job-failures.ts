import * as bullmq from 'bullmq';
import { namesIn } from '../../jobs/format/job.js';
import type { JobOutcome } from '../../jobs/worker/job-outcome.js';
import type { JobWorker } from '../../jobs/worker/job-worker.js';
import { HooksError } from '../../support/errors.js';
import { errorMessage, isError, quoted } from '../../support/text.js';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { RETRY_PAUSE } from '../connection/reconnection.js';

/** BullMQ gives this failure no class or code of its own. */
const STALLED = 'job stalled more than allowable limit';

type FailedAttempt = Extract<JobOutcome, { kind: 'retry' | 'failed' }>;

/** Tells BullMQ of failed attempts, and reports each job that BullMQ fails by its own decision. */
export class JobFailures {
  private readonly attempts = new WeakMap<Error, FailedAttempt>();

  constructor(
    private readonly connection: BullMqConnection,
    private readonly jobs: JobWorker,
  ) {}

  /** BullMQ stores the message and the stack, and reads from the class whether to try again. */
  errorFor(job: bullmq.Job, attempt: FailedAttempt): Error {
    const { error } = attempt;
    const retry = attempt.kind === 'retry';
    // BullMQ reads this copy of the options next. The stored job keeps its own back-off.
    if (retry && attempt.awaitsRelease) job.opts.backoff = { type: 'fixed', delay: attempt.wait };
    const message = errorMessage(error);
    const failure = retry ? new Error(message) : new bullmq.UnrecoverableError(message);
    failure.cause = error;
    if (isError(error)) failure.stack = error.stack;
    this.attempts.set(failure, attempt);
    return failure;
  }

  /** The wait that goes with an error of `errorFor`. Any other is a fault of Redis. */
  waitAfter(error: Error | undefined): number {
    const attempt = error && this.attempts.get(error);
    return attempt?.kind === 'retry' ? attempt.wait : RETRY_PAUSE;
  }

  /** Listens to the worker's `failed` event, which also comes for an attempt that is retried. */
  onFailed(job: bullmq.Job | undefined, error: Error): void {
    const attempt = this.attempts.get(error);
    const isRetried = job !== undefined && !job.finishedOn;
    if (isRetried) {
      if (!attempt) this.connection.report(error);
      return;
    }

    const names = { ...namesIn(job?.data), jobId: job?.id };
    if (!attempt) {
      const reason = error.message === STALLED ? keepsStalling(names.action, error) : error;
      this.jobs.reportUnrun(names, reason);
    } else if (attempt.kind === 'retry') {
      // The `JobWorker` has not reported it, as it expected a retry. `maxStartedAttempts` or a
      // `backoffStrategy` has refused that.
      this.jobs.reportUnrun(names, attempt.error);
    }
  }
}

function keepsStalling(action: string, cause: Error): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `A job of ${quoted(action)} has stalled more often than \`workerOptions.maxStalledCount\` ` +
      'allows, so it is not run again. Each time, its process died, blocked the event loop or ' +
      'lost Redis. Mend the cause, then retry the job.',
    { cause },
  );
}
