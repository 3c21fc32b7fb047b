import type { JobsOptions } from 'bullmq';
import type { Job } from '../../jobs/format/job.js';
import type { QueuedJob } from '../../jobs/job-queue.js';
import { promised } from '../../support/eventual.js';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { Deadlines } from '../connection/deadlines.js';
import type { Debounces, JobPlace, StoredDebounce } from '../debounce/debounces.js';
import { InOrder } from './in-order.js';
import type { QueueSet } from '../queues/queue-set.js';
import { isReplyError } from '../connection/redis-errors.js';
import { Portions } from './portions.js';
import { WriteBatch } from './write-batch.js';

/** The back-off type of jobs whose pauses come from their action's `retry`. It is stored with them. */
export const ACTION_BACKOFF = 'nest-hooks';

/** How long a hand-off waits for Redis, in milliseconds. */
const HAND_OFF_TIMEOUT = 3000;

/** What a hand-off gets for Redis's answer, however long it has waited for the connection. */
const SHORTEST_WAIT_FOR_ANSWER = 1000;

const UNCONFIRMED = 'did not confirm the job, and may yet store it';

/** A job, and the ways to settle its caller's promise. */
interface HandOff {
  readonly job: QueuedJob;
  resolve(this: void): void;
  reject(this: void, error: unknown): void;
}

/** Stores jobs, in the order of the calls. */
export class Producer {
  private readonly portions: Portions<HandOff>;
  private readonly deadlines = new Deadlines();
  private readonly awaitingRedis = new InOrder();
  private readonly awaitingRank = new InOrder();
  private readonly batch: WriteBatch | undefined;

  constructor(
    private readonly connection: BullMqConnection,
    private readonly queues: QueueSet,
    private readonly debounces: Debounces,
  ) {
    this.portions = new Portions(connection.inFlight, (handOff) => this.start(handOff));
    // The user's own client has other commands to send, which are not ours to hold back.
    if (!connection.isUserClient) this.batch = new WriteBatch(connection.client);
  }

  add(job: QueuedJob): Promise<void> {
    return new Promise((resolve, reject) => this.portions.add({ job, resolve, reject }));
  }

  /** Fails the hand-offs that are still waiting for an answer. */
  close(): void {
    this.deadlines.expireAll();
  }

  private start(handOff: HandOff): void {
    const { connection } = this;
    // A command given to a client that is offline would be sent long after the caller was told
    // that it had failed.
    if (connection.isReady && this.awaitingRedis.isEmpty) this.send(handOff, HAND_OFF_TIMEOUT);
    else connection.inFlight.track(this.sendWhenReady(handOff)).catch(handOff.reject);
  }

  private async sendWhenReady(handOff: HandOff): Promise<void> {
    const { connection } = this;
    const deadline = performance.now() + HAND_OFF_TIMEOUT;
    connection.open();
    await this.awaitingRedis.after(connection.becomesReady(HAND_OFF_TIMEOUT), async (isReady) => {
      if (!isReady) {
        throw connection.unavailable(`After ${HAND_OFF_TIMEOUT} ms, Redis was not ready`);
      }
      this.send(handOff, Math.max(deadline - performance.now(), SHORTEST_WAIT_FOR_ANSWER));
    });
  }

  private send({ job, resolve, reject }: HandOff, timeout: number): void {
    const { connection, deadlines } = this;
    const onTimeout = (): void => {
      connection.inFlight.end();
      reject(connection.unavailable(`After ${HAND_OFF_TIMEOUT} ms, Redis ${UNCONFIRMED}`));
    };
    // A lone hand-off is written at once.
    if (deadlines.size > 0) this.batch?.open();
    connection.inFlight.begin();
    deadlines.set(onTimeout, timeout);
    promised(() => this.storeInOrder(job)).then(
      () => {
        if (deadlines.clear(onTimeout)) connection.inFlight.end();
        resolve();
      },
      (error: unknown) => {
        if (deadlines.clear(onTimeout)) connection.inFlight.end();
        reject(this.explain(error));
      },
    );
  }

  private storeInOrder(job: QueuedJob): Promise<unknown> {
    const { awaitingRank } = this;
    if (!job.debounce) {
      return awaitingRank.isEmpty
        ? this.store(job)
        : awaitingRank.after(job, () => this.store(job));
    }
    const ranked = this.debounces.rank(job.debounce.key, this.placeOf(job), delayOf(job));
    return awaitingRank.after(ranked, async (debounce) => {
      if (debounce) await this.storeAsLatest(job, debounce);
    });
  }

  private async storeAsLatest(job: QueuedJob, debounce: StoredDebounce): Promise<void> {
    await this.store(job, debounce);
    const replaced = await this.debounces.replace(debounce, this.placeOf(job));
    if (!replaced) return;
    // If it stays, a worker skips it.
    await this.queues.named(replaced.queueName).remove(replaced.id).catch(this.connection.report);
    this.debounces.forgetIfRemoved(debounce.key, replaced);
  }

  private placeOf({ queue, id }: QueuedJob): JobPlace {
    return { queueName: this.queues.nameOf(queue), id };
  }

  private store(job: QueuedJob, debounce?: StoredDebounce): Promise<unknown> {
    const data: Job = job.data ?? JSON.parse(job.text);
    const options: JobsOptions = { jobId: job.id };
    const delay = delayOf(job);
    if (delay > 0) options.delay = delay;
    if (job.attempts !== undefined) {
      options.attempts = job.attempts;
      options.backoff = { type: ACTION_BACKOFF };
    }
    return this.queues
      .get(job.queue)
      .add(job.action, debounce ? { ...data, debounce } : data, options);
  }

  /** BullMQ's own objections, such as to a job over its `sizeLimit`, are left as they are. */
  private explain(error: unknown): unknown {
    const { connection } = this;
    if (!connection.isReady) return connection.unavailable(`Redis ${UNCONFIRMED}`, error);
    return isReplyError(error) ? connection.unavailable('Redis refused the job', error) : error;
  }
}

function delayOf({ dueAt, debounce }: QueuedJob): number {
  return Math.max(dueAt === undefined ? 0 : dueAt - Date.now(), debounce?.wait ?? 0);
}
