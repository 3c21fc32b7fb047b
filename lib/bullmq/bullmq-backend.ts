import type { OnApplicationShutdown } from '@nestjs/common';
import type { JobQueue, NamedQueues } from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import { BullMqConnection } from './connection/bullmq-connection.js';
import { BullMqQueue } from './bullmq-queue.js';
import { checkBullMqVersion } from './bullmq-version.js';
import { checkUnlimitedRetries, checkHashTag } from './connection/check-connection.js';
import { Debounces } from './debounce/debounces.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { QueueSet } from './queues/queue-set.js';

/** What exists of the back end while Nest builds providers, before any hook can run. */
export class BullMqBackend implements OnApplicationShutdown {
  private hasQueue = false;

  private constructor(
    private readonly connection: BullMqConnection,
    private readonly debounces: Debounces,
    readonly queues: QueueSet,
    private readonly options: HooksBullMqOptions,
  ) {}

  /** Fails the boot on what cannot heal while the app runs. A server that is down can. */
  static async create(options: HooksBullMqOptions): Promise<BullMqBackend> {
    const { connection: given, queueName = 'nest-hooks', prefix = 'bull', jobOptions } = options;
    checkBullMqVersion();
    const connection = await BullMqConnection.create(given, prefix);
    checkHashTag(connection.client, prefix, queueName);
    if (options.worker !== false && connection.isUserClient) checkUnlimitedRetries(given);
    const debounces = new Debounces(connection, queueName);
    const queues = new QueueSet(connection, debounces, queueName, jobOptions);
    return new BullMqBackend(connection, debounces, queues, options);
  }

  /** Closing what it returns closes the connection. */
  queueFor(jobs: JobWorker, named: NamedQueues): JobQueue {
    this.hasQueue = true;
    return new BullMqQueue(this.connection, this.debounces, this.queues, jobs, named, this.options);
  }

  /** An app that never started may still have connected, through `HooksBullMqQueues`. */
  async onApplicationShutdown(): Promise<void> {
    if (!this.hasQueue) await this.connection.close();
  }
}
