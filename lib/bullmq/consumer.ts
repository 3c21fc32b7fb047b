import {
  UnrecoverableError,
  WaitingError,
  Worker,
  type BackoffStrategy,
  type Job as BullJob,
} from 'bullmq';
import type { JobWorker, Setback } from '../deferred/job-worker.js';
import { errorMessage, isError } from '../support/text.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { ACTION_BACKOFF, type Link } from './link.js';

/** Takes stored jobs and runs them. BullMQ does the retrying, and recovers stalled jobs. */
export class Consumer {
  private readonly worker: Worker;
  /** The errors that came from the `JobWorker`, which does its own reporting. */
  private readonly ownErrors = new WeakSet<Error>();

  constructor(
    private readonly link: Link,
    private readonly jobs: JobWorker,
    { concurrency = 10, workerOptions }: HooksBullMqOptions,
  ) {
    const usersStrategy = workerOptions?.settings?.backoffStrategy;
    const backoffStrategy: BackoffStrategy = (failed, type, error, job) =>
      type !== ACTION_BACKOFF && usersStrategy
        ? usersStrategy(failed, type, error, job)
        : Math.ceil(jobs.delayAfter(job?.data, failed));

    class TrackedWorker extends Worker {
      /** A paused `Worker` that was already waiting for a job would still take one. */
      protected override async moveToActive(token: string, name?: string): Promise<any> {
        return this.isPaused() ? undefined : link.track(super.moveToActive(token, name));
      }

      /** A job is done only when Redis has been told so, after the processor has returned. */
      override processJob(
        ...args: Parameters<Worker['processJob']>
      ): ReturnType<Worker['processJob']> {
        return link.track(super.processJob(...args));
      }
    }
    this.worker = new TrackedWorker(link.queueName, (job, token) => this.process(job, token), {
      ...workerOptions,
      ...link.options,
      concurrency,
      settings: { ...workerOptions?.settings, backoffStrategy },
    });
    this.worker.on('error', link.onError);
    // BullMQ fails a job by itself when it has stalled too often.
    this.worker.on('failed', (job, error) => {
      if (!this.ownErrors.has(error)) jobs.reportUnrun(job?.data, error);
    });
  }

  /** Takes no more jobs, and goes on with those in hand. */
  stop(): void {
    this.worker.pause(true).catch(this.link.onError);
  }

  async close(): Promise<void> {
    await this.worker.close(true);
  }

  private async process(job: BullJob, token: string | undefined): Promise<void> {
    // It was on its way when the shutdown began.
    if (this.worker.isPaused()) return handBack(job, token);
    const { jobs } = this;
    const turn = { attempt: job.attemptsMade + 1, attempts: job.opts.attempts ?? 1 };
    const outcome = await jobs.held.during(job.data, (signal) =>
      jobs.detached(() => jobs.perform(job.data, { ...turn, signal })),
    );
    if (outcome === 'aborted') return handBack(job, token);
    if (outcome) throw this.errorFor(outcome);
  }

  /** BullMQ stores the message and the stack, and reads from the class whether to try again. */
  private errorFor({ error, retry }: Setback): Error {
    const failure = new (retry ? Error : UnrecoverableError)(errorMessage(error));
    failure.cause = error;
    if (isError(error)) failure.stack = error.stack;
    this.ownErrors.add(failure);
    return failure;
  }
}

/** Leaves a job to another worker. A shutdown is not the job's fault, so it costs no attempt. */
async function handBack(job: BullJob, token: string | undefined): Promise<never> {
  await job.moveToWait(token);
  throw new WaitingError();
}
