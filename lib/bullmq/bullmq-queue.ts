import type { JobBackend, JobQueue, QueuedJob } from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import { BullMqConnection } from './bullmq-connection.js';
import { checkBullMqVersion } from './bullmq-version.js';
import { checkFitForWorker, checkHashTag } from './check-connection.js';
import { Consumer } from './consumer.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { Producer } from './producer.js';

/** Longer than a hand-off can take, in milliseconds. It is reached only if Redis is gone. */
const CLOSE_TIMEOUT = 4500;

/** Fails the boot on what cannot heal while the app runs. A server that is down can. */
export async function createBullMqBackend(options: HooksBullMqOptions): Promise<JobBackend> {
  const { queueName = 'nest-hooks', prefix = 'bull' } = options;
  checkBullMqVersion();
  const connection = await BullMqConnection.create(options.connection, prefix);
  checkHashTag(connection.client, prefix, queueName);
  if (options.worker !== false && connection.isBorrowed) checkFitForWorker(options.connection);
  return (jobs) => new BullMqQueue(connection, queueName, options, jobs);
}

/** The durable back end. It connects when the app starts, or at a hand-off before that. */
class BullMqQueue implements JobQueue {
  private readonly producer: Producer;
  private consumer: Consumer | undefined;

  constructor(
    private readonly connection: BullMqConnection,
    private readonly queueName: string,
    private readonly options: HooksBullMqOptions,
    private readonly jobs: JobWorker,
  ) {
    this.producer = new Producer(connection, queueName, options.jobOptions);
  }

  get isReady(): boolean {
    this.producer.open();
    return this.connection.isReady;
  }

  add(job: QueuedJob): Promise<void> {
    return this.producer.add(job);
  }

  start(): void {
    this.producer.open();
    if (this.options.worker === false) return;
    this.consumer ??= new Consumer(this.connection, this.queueName, this.jobs, this.options);
  }

  stop(): void {
    this.consumer?.stop();
  }

  async close(): Promise<void> {
    await this.connection.inFlight.whenQuiet(CLOSE_TIMEOUT);
    this.producer.close();
    await Promise.all([this.consumer?.close(), this.connection.close()]);
  }
}
