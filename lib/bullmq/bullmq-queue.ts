import {
  DEFAULT_QUEUE,
  type JobQueue,
  type NamedQueues,
  type QueuedJob,
} from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import type { BullMqConnection } from './connection/bullmq-connection.js';
import { Consumer } from './worker/consumer.js';
import { Debounces } from './debounce/debounces.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { Producer } from './producer/producer.js';
import type { QueueSet } from './queues/queue-set.js';

/** Longer than a hand-off can take, in milliseconds. It is reached only if Redis is gone. */
const CLOSE_TIMEOUT = 4500;

/** The durable back end. It connects when the app starts, or at a hand-off before that. */
export class BullMqQueue implements JobQueue {
  private readonly debounces: Debounces;
  private readonly producer: Producer;
  private readonly consumers = new Map<string, Consumer>();

  constructor(
    private readonly connection: BullMqConnection,
    private readonly queues: QueueSet,
    private readonly jobs: JobWorker,
    private readonly named: NamedQueues,
    private readonly options: HooksBullMqOptions,
  ) {
    this.debounces = new Debounces(connection, queues.nameOf(DEFAULT_QUEUE));
    this.producer = new Producer(connection, queues, this.debounces);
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
    const { worker, jobOptions, workerOptions } = this.options;
    for (const queue of [DEFAULT_QUEUE, ...named.keys()]) {
      const queueName = queues.get(queue).name;
      if (worker === false || consumers.has(queue)) continue;
      const concurrency = named.get(queue)?.concurrency ?? this.options.concurrency;
      const setup = { queue, queueName, concurrency, jobOptions, workerOptions };
      consumers.set(queue, new Consumer(connection, debounces, jobs, setup));
    }
  }

  stop(): void {
    for (const consumer of this.consumers.values()) consumer.stop();
  }

  async close(): Promise<void> {
    await this.connection.inFlight.whenIdle(CLOSE_TIMEOUT);
    this.producer.close();
    const closing = [...this.consumers.values()].map((consumer) => consumer.close());
    await Promise.all([...closing, this.connection.close()]);
  }
}
