import * as bullmq from 'bullmq';
import type { JobWorker, FailedAttempt } from '../jobs/worker/job-worker.js';
import { namesIn } from '../jobs/format/job.js';
import { DEFAULT_QUEUE } from '../jobs/job-queue.js';
import { errorMessage, isError } from '../support/text.js';
import type { BullMqConnection } from './bullmq-connection.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { ACTION_BACKOFF } from './producer.js';
import { WorkerSupervisor } from './worker-supervisor.js';

/** Runs the stored jobs of one queue. BullMQ does the retrying, and recovers stalled jobs. */
export class Consumer {
  private readonly supervisor: WorkerSupervisor;
  /** The errors that came from the `JobWorker`, which does its own reporting. */
  private readonly ownErrors = new WeakSet<Error>();

  constructor(
    connection: BullMqConnection,
    queueName: string,
    private readonly jobs: JobWorker,
    { concurrency = 10, workerOptions }: Pick<HooksBullMqOptions, 'concurrency' | 'workerOptions'>,
  ) {
    const usersStrategy = workerOptions?.settings?.backoffStrategy;
    const backoffStrategy: bullmq.BackoffStrategy = (failed, type, error, job) =>
      type !== ACTION_BACKOFF && usersStrategy
        ? usersStrategy(failed, type, error, job)
        : Math.ceil(jobs.delayAfter(namesIn(job?.data).action, failed));

    this.supervisor = new WorkerSupervisor(connection, {
      queueName,
      options: {
        ...workerOptions,
        concurrency,
        settings: { ...workerOptions?.settings, backoffStrategy },
      },
      process: (job, token) => this.process(job, token),
      // BullMQ fails a job by itself when it has stalled too often.
      onFailed: (job, error) => {
        if (!this.ownErrors.has(error))
          jobs.reportUnrun({ ...namesIn(job?.data), jobId: job?.id }, error);
      },
    });
  }

  /** Takes no more jobs, and goes on with those in hand. */
  stop(): void {
    this.supervisor.stop();
  }

  close(): Promise<void> {
    return this.supervisor.close();
  }

  private async process(job: bullmq.Job, token: string | undefined): Promise<void> {
    // It was on its way when the shutdown began.
    if (this.supervisor.isStopped) return handBack(job, token);
    const { jobs } = this;
    const id = job.id!;
    const attempt = {
      id,
      queue: DEFAULT_QUEUE,
      attempt: job.attemptsMade + 1,
      attempts: job.opts.attempts ?? 1,
    };
    const outcome = await jobs.active.during({ ...namesIn(job.data), jobId: id }, (active) =>
      jobs.perform(job.data, { ...attempt, active }),
    );
    if (outcome === 'aborted') return handBack(job, token);
    if (outcome) throw this.errorFor(outcome);
  }

  /** BullMQ stores the message and the stack, and reads from the class whether to try again. */
  private errorFor({ error, retry }: FailedAttempt): Error {
    const failure = new (retry ? Error : bullmq.UnrecoverableError)(errorMessage(error));
    failure.cause = error;
    if (isError(error)) failure.stack = error.stack;
    this.ownErrors.add(failure);
    return failure;
  }
}

/** Leaves a job to another worker. A shutdown is not the job's fault, so it costs no attempt. */
async function handBack(job: bullmq.Job, token: string | undefined): Promise<never> {
  await job.moveToWait(token);
  throw new bullmq.WaitingError();
}
