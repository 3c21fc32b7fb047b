import type { DefaultJobOptions, JobsOptions, Queue } from 'bullmq';
import type { Job } from '../jobs/format/job.js';
import type { QueuedJob } from '../jobs/job-queue.js';
import type { BullMqConnection } from './bullmq-connection.js';
import { Deadlines } from './deadlines.js';
import { isReplyError } from './redis-errors.js';

/** The back-off type of jobs whose pauses come from their action's `retry`. It is stored with them. */
export const ACTION_BACKOFF = 'nest-hooks';

/** How long a hand-off waits for Redis, in milliseconds. */
const HAND_OFF_TIMEOUT = 3000;

/** What a hand-off gets for Redis's answer, however long it has waited for the connection. */
const SHORTEST_WAIT_FOR_ANSWER = 1000;

const UNCONFIRMED = 'did not confirm the job, and may yet store it';

/** Stores jobs in one queue. */
export class Producer {
  private readonly deadlines = new Deadlines();
  private opened: Queue<Job> | undefined;

  constructor(
    private readonly connection: BullMqConnection,
    private readonly queueName: string,
    private readonly jobOptions: DefaultJobOptions | undefined,
  ) {}

  /** Connects at the first call. The `Queue` is the same for the life of the app. */
  open(): Queue<Job> {
    return (this.opened ??= this.connection.createQueue(this.queueName, {
      removeOnComplete: true,
      removeOnFail: false,
      ...this.jobOptions,
    }));
  }

  add({ id, data, text, attempts }: QueuedJob): Promise<void> {
    const job: Job = data ?? JSON.parse(text);
    const retry =
      attempts === undefined ? undefined : { attempts, backoff: { type: ACTION_BACKOFF } };
    const options = { jobId: id, ...retry };
    // A command given to a client that is offline would be sent long after the caller was told
    // that it had failed.
    return this.connection.isReady
      ? this.send(job, options, HAND_OFF_TIMEOUT)
      : this.connection.inFlight.track(this.sendWhenReady(job, options));
  }

  /** Fails the hand-offs that are still waiting for an answer. */
  close(): void {
    this.deadlines.passAll();
  }

  private async sendWhenReady(job: Job, options: JobsOptions | undefined): Promise<void> {
    const deadline = performance.now() + HAND_OFF_TIMEOUT;
    this.open();
    if (!(await this.connection.becomesReady(HAND_OFF_TIMEOUT))) {
      throw this.connection.unavailable(`After ${HAND_OFF_TIMEOUT} ms, Redis was not ready`);
    }
    await this.send(job, options, Math.max(deadline - performance.now(), SHORTEST_WAIT_FOR_ANSWER));
  }

  private send(job: Job, options: JobsOptions | undefined, timeout: number): Promise<void> {
    const { connection, deadlines } = this;
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        connection.inFlight.end();
        reject(connection.unavailable(`After ${HAND_OFF_TIMEOUT} ms, Redis ${UNCONFIRMED}`));
      };
      const stored = this.open().add(job.action, job, options);
      connection.inFlight.begin();
      deadlines.set(giveUp, timeout);
      stored.then(
        () => {
          if (deadlines.clear(giveUp)) connection.inFlight.end();
          resolve();
        },
        (error: unknown) => {
          if (deadlines.clear(giveUp)) connection.inFlight.end();
          reject(this.explain(error));
        },
      );
    });
  }

  /** BullMQ's own objections, such as to a job over its `sizeLimit`, are left as they are. */
  private explain(error: unknown): unknown {
    const { connection } = this;
    if (!connection.isReady) return connection.unavailable(`Redis ${UNCONFIRMED}`, error);
    return isReplyError(error) ? connection.unavailable('Redis refused the job', error) : error;
  }
}
