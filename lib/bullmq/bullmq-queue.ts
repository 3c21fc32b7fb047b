import {
  concurrencyOf,
  DEFAULT_QUEUE,
  type JobQueue,
  type NamedQueues,
  type QueuedJob,
} from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import type { BullMqConnection } from './connection/bullmq-connection.js';
import { Consumer } from './worker/consumer.js';
import type { Debounces } from './debounce/debounces.js';
import { ReviewTimer } from './debounce/review-timer.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { Producer } from './producer/producer.js';
import type { QueueSet } from './queues/queue-set.js';

/** Longer than a hand-off can take, in milliseconds. It is reached only if Redis is gone. */
const CLOSE_TIMEOUT = 4500;

/** The durable back end. It connects when the app starts, or at a hand-off before that. */
export class BullMqQueue implements JobQueue {
  readonly concurrency: ReadonlyMap<string, number> | undefined;
  private readonly producer: Producer;
  private readonly consumers = new Map<string, Consumer>();
  private reviews: ReviewTimer | undefined;

  constructor(
    private readonly connection: BullMqConnection,
    private readonly debounces: Debounces,
    private readonly queues: QueueSet,
    private readonly jobs: JobWorker,
    private readonly named: NamedQueues,
    private readonly options: HooksBullMqOptions,
  ) {
    this.producer = new Producer(connection, queues, debounces);
    if (options.worker !== false) this.concurrency = concurrencyOf(named, options.concurrency);
  }

  get isReady(): boolean {
    this.connection.open();
    return this.connection.isReady;
  }

  add(job: QueuedJob): Promise<void> {
    return this.producer.add(job);
  }

  start(): void {
    const { connection, consumers, debounces, jobs, named, queues } = this;
    const { jobOptions, workerOptions } = this.options;
    const declared = [DEFAULT_QUEUE, ...named.keys()];
    // Making a queue connects, which an app that only enqueues should do now as well.
    const queueNames = declared.map((queue) => queues.get(queue).name);
    if (!this.concurrency) return;

    this.reviews ??= new ReviewTimer(connection, debounces, queueNames);
    for (const [queue, concurrency] of this.concurrency) {
      if (consumers.has(queue)) continue;
      const queueName = queues.nameOf(queue);
      const setup = { queue, queueName, concurrency, jobOptions, workerOptions };
      consumers.set(queue, new Consumer(connection, debounces, jobs, setup));
    }
  }

  stop(): void {
    this.reviews?.stop();
    for (const consumer of this.consumers.values()) consumer.stop();
  }

  async close(): Promise<void> {
    this.reviews?.stop();
    await this.connection.inFlight.whenIdle(CLOSE_TIMEOUT);
    this.producer.close();
    const closing = [...this.consumers.values()].map((consumer) => consumer.close());
    await Promise.all([...closing, this.connection.close()]);
  }
}
