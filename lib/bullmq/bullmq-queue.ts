import type { JobQueue } from '../deferred/job-queue.js';
import type { JobWorker } from '../deferred/job-worker.js';
import type { Job } from '../deferred/job.js';
import type { RetryOptions } from '../registry/action.js';
import { settlesWithin } from '../support/eventual.js';
import { Consumer } from './consumer.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';
import { Link } from './link.js';
import { Producer } from './producer.js';

/** Longer than a hand-off can take, in milliseconds. It is reached only if Redis is gone. */
const CLOSE_TIMEOUT = 4500;

/** The durable back end. It connects when the app starts, or at a hand-off before that. */
export class BullMqQueue implements JobQueue {
  private readonly link: Link;
  private readonly producer: Producer;
  private consumer: Consumer | undefined;

  constructor(
    private readonly options: HooksBullMqOptions,
    private readonly jobs: JobWorker,
  ) {
    this.link = new Link(options);
    this.producer = new Producer(this.link, options.jobOptions);
  }

  add(job: Job, retry: RetryOptions | undefined): Promise<void> {
    return this.link.track(this.producer.add(job, retry));
  }

  start(): void {
    this.producer.connect();
    if (this.options.worker === false) return;
    this.consumer ??= new Consumer(this.link, this.jobs, this.options);
  }

  stop(): void {
    this.consumer?.stop();
  }

  async close(): Promise<void> {
    await settlesWithin(this.link.whenQuiet(), CLOSE_TIMEOUT);
    await Promise.all([this.consumer?.close(), this.producer.close()]);
  }
}
