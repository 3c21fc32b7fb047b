import type { DefaultJobOptions, Queue } from 'bullmq';
import { DEFAULT_QUEUE } from '../../jobs/job-queue.js';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import type { Debounces } from '../debounce/debounces.js';
import { withJobDefaults } from './job-defaults.js';

/** The app's `Queue` objects. Each is made when first needed, and lasts as long as the app. */
export class QueueSet {
  private readonly opened = new Map<string, Queue>();

  constructor(
    private readonly connection: BullMqConnection,
    private readonly debounces: Debounces,
    private readonly queueName: string,
    private readonly jobOptions: DefaultJobOptions | undefined,
  ) {}

  /** BullMQ's name for a queue of `defer.queues`. It keeps the hash tag that `queueName` may have. */
  nameOf(queue: string): string {
    return queue === DEFAULT_QUEUE ? this.queueName : `${this.queueName}.${queue}`;
  }

  /** By the name in `defer.queues`. */
  get(queue: string): Queue {
    return this.named(this.nameOf(queue));
  }

  /** By BullMQ's name. */
  named(name: string): Queue {
    let queue = this.opened.get(name);
    if (!queue) {
      queue = this.create(name);
      this.opened.set(name, queue);
    }
    return queue;
  }

  private create(name: string): Queue {
    const queue = this.connection.createQueue(name, withJobDefaults(this.jobOptions));
    // BullMQ deletes only the keys that it knows.
    const obliterate = queue.obliterate.bind(queue);
    queue.obliterate = async (options) => {
      await obliterate(options);
      await this.debounces.deleteStateOf(name, [...this.opened.keys()]);
    };
    return queue;
  }
}
