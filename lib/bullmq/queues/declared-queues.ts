import type { Queue } from 'bullmq';
import { DEFAULT_QUEUE } from '../../jobs/job-queue.js';
import { invalidOption } from '../../support/check-options.js';
import { quoted } from '../../support/text.js';
import { HooksBullMqQueues } from '../hooks-bullmq.queues.js';
import type { QueueSet } from './queue-set.js';

const OWNER = '`HooksBullMqQueues.get`';

/** Hands out the queues that the app has declared, and no others. */
export class DeclaredQueues extends HooksBullMqQueues {
  private readonly names: readonly string[];

  constructor(
    /** Absent with `enabled: false`. */
    private readonly queues: QueueSet | undefined,
    declared: readonly string[],
  ) {
    super();
    this.names = [DEFAULT_QUEUE, ...declared];
  }

  get(name: string = DEFAULT_QUEUE): Queue {
    if (!this.names.includes(name)) {
      throw invalidOption(
        OWNER,
        `there is no queue ${quoted(String(name))}. The queues are ` +
          `${this.names.map(quoted).join(', ')}. Declare others in \`defer.queues\`.`,
      );
    }
    if (this.queues) return this.queues.get(name);
    throw invalidOption(
      OWNER,
      '`HooksBullMqModule` has `enabled: false`, so there are no queues. Use `all()`, which is empty then.',
    );
  }

  all(): Queue[] {
    return this.queues ? this.names.map((name) => this.get(name)) : [];
  }
}
