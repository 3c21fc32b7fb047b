import * as bullmq from 'bullmq';
import type { JobWorker } from '../../jobs/worker/job-worker.js';
import { isError } from '../../support/text.js';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import {
  debounceOf,
  type Debounces,
  type JobPlace,
  type StoredDebounce,
} from '../debounce/debounces.js';
import type { HooksBullMqOptions } from '../hooks-bullmq.options.js';
import { ACTION_BACKOFF } from '../producer/producer.js';
import { JobFailures } from './job-failures.js';
import { OptionPrecedence } from './option-precedence.js';
import { RunningJobs } from './running-jobs.js';
import { WorkerSupervisor } from './worker-supervisor.js';

/** Milliseconds until a debounced job asks again for a key that an older job holds. */
const BUSY_PAUSE = 250;

/** A job fails at its fifth crash, as in the outbox. BullMQ's default fails it at the second. */
const MAX_STALLED_COUNT = 4;

/** The return value of a debounced job that a newer one has replaced. */
const REPLACED = 'replaced';

/** One queue, and how to work on it. */
export interface ConsumerSetup extends Pick<HooksBullMqOptions, 'jobOptions' | 'workerOptions'> {
  /** The name in `defer.queues`, or `default`. */
  readonly queue: string;
  /** BullMQ's name for it. */
  readonly queueName: string;
  readonly concurrency: number;
}

/** Runs the stored jobs of one queue. BullMQ does the retrying, and recovers stalled jobs. */
export class Consumer {
  private readonly supervisor: WorkerSupervisor;
  private readonly failures: JobFailures;
  private readonly running = new RunningJobs();

  constructor(
    private readonly connection: BullMqConnection,
    private readonly debounces: Debounces,
    private readonly jobs: JobWorker,
    private readonly setup: ConsumerSetup,
  ) {
    const { queueName, concurrency, workerOptions } = setup;
    const usersStrategy = workerOptions?.settings?.backoffStrategy;
    const backoffStrategy: bullmq.BackoffStrategy = (failed, type, error, job) =>
      type !== ACTION_BACKOFF && usersStrategy
        ? usersStrategy(failed, type, error, job)
        : this.failures.waitAfter(error);

    const precedence = new OptionPrecedence(setup, connection.log);
    this.failures = new JobFailures(connection, jobs);
    this.supervisor = new WorkerSupervisor(connection, {
      queueName,
      options: {
        ...workerOptions,
        concurrency,
        maxStalledCount: workerOptions?.maxStalledCount ?? MAX_STALLED_COUNT,
        settings: { ...workerOptions?.settings, backoffStrategy },
      },
      process: (job, token) => this.process(job, token),
      onError: (error) => this.running.onError(error),
      onTaken: (job) => precedence.applyTo(job),
      onCompleted: (job) => this.onFinished(job),
      onFailed: (job, error) => {
        this.failures.onFailed(job, error);
        if (job?.finishedOn) this.onFinished(job);
      },
    });
  }

  /** Takes no more jobs, and goes on with those that are running. */
  stop(): void {
    this.supervisor.stop();
  }

  close(): Promise<void> {
    return this.supervisor.close();
  }

  private async process(job: bullmq.Job, token: string | undefined): Promise<unknown> {
    const debounce = debounceOf(job.data);
    if (debounce && !(await this.claim(debounce, job, token!))) return REPLACED;
    // It was on its way when the shutdown began.
    if (this.supervisor.isStopped) return returnToQueue(job, token);

    const id = job.id!;
    const running = this.jobs.start(job.data, {
      id,
      queue: this.setup.queue,
      attempt: job.attemptsMade + 1,
      attempts: job.opts.attempts || 1,
      isRelease: isRateLimit,
    });
    const outcome = await this.running.outcomeOf(id, running);
    // With this error, BullMQ leaves the job alone.
    if (outcome === 'lost') throw new bullmq.WaitingError();
    if (outcome.kind === 'done') return undefined;
    const runsAgain = outcome.kind === 'retry' || outcome.kind === 'snooze';
    if (debounce && runsAgain && (await this.isReplaced(debounce))) return REPLACED;

    switch (outcome.kind) {
      case 'snooze':
        return postpone(job, token, outcome.wait);
      case 'released':
        // BullMQ puts such a job back itself, and has its worker wait for the end of the limit.
        if (isRateLimit(outcome.error)) throw outcome.error;
        return returnToQueue(job, token);
      default:
        throw this.failures.errorFor(job, outcome);
    }
  }

  /** Gives `false` if the job is replaced. One that has to wait takes no slot, and no attempt. */
  private async claim(debounce: StoredDebounce, job: bullmq.Job, token: string): Promise<boolean> {
    const answer = await this.debounces
      .claim(debounce, this.placeOf(job), token)
      .catch(this.connection.report);
    if (answer === 'claimed' || answer === 'replaced') return answer === 'claimed';
    return postpone(job, token, BUSY_PAUSE);
  }

  /** Without an answer the retry is scheduled, and is skipped when it is due. */
  private async isReplaced(debounce: StoredDebounce): Promise<boolean> {
    const { connection, debounces } = this;
    if (!connection.isReady) return false;
    const answer = await debounces.isReplaced(debounce).catch(connection.report);
    return answer === true;
  }

  /** Only now, and not when the attempt ends: a crash in between would have the job run again. */
  private onFinished(job: bullmq.Job): void {
    const debounce = debounceOf(job.data);
    if (debounce) this.debounces.forgetIfRemoved(debounce.key, this.placeOf(job));
  }

  private placeOf(job: bullmq.Job): JobPlace {
    return { queueName: this.setup.queueName, id: job.id! };
  }
}

/** BullMQ knows its `RateLimitError` by the message, so one of another copy of it counts too. */
function isRateLimit(error: unknown): boolean {
  return isError(error) && error.message === bullmq.RATE_LIMIT_ERROR;
}

/** Has a job wait, with no slot taken and no attempt counted. */
async function postpone(job: bullmq.Job, token: string | undefined, ms: number): Promise<never> {
  await job.moveToDelayed(Date.now() + ms, token);
  throw new bullmq.DelayedError();
}

/** Leaves a job to another worker. A shutdown is not the job's fault, so it costs no attempt. */
async function returnToQueue(job: bullmq.Job, token: string | undefined): Promise<never> {
  await job.moveToWait(token);
  throw new bullmq.WaitingError();
}
