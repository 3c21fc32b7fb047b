import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { RETRY_PAUSE } from '../connection/reconnection.js';
import type { Debounces } from './debounces.js';

const HOUR = 60 * 60 * 1000;

/**
 * Reviews the debounce keys that are due, when the workers start and then every hour. Nothing tells
 * us when a job is deleted by hand or by a limit on kept jobs, nor that an old one is still there.
 */
export class ReviewTimer {
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;

  constructor(
    private readonly connection: BullMqConnection,
    private readonly debounces: Debounces,
    /** BullMQ's names for the app's queues. */
    private readonly queueNames: readonly string[],
  ) {
    this.schedule(RETRY_PAUSE);
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  private schedule(ms: number): void {
    if (!this.isStopped) this.timer = setTimeout(() => void this.run(), ms).unref();
  }

  private async run(): Promise<void> {
    if (!this.connection.isReady) {
      this.schedule(RETRY_PAUSE);
      return;
    }
    await this.reviewDueKeys().catch(this.connection.report);
    this.schedule(HOUR);
  }

  private async reviewDueKeys(): Promise<void> {
    let keys: string[];
    do {
      keys = await this.debounces.dueForReview();
      for (const key of keys) {
        if (this.isStopped) return;
        await this.debounces.review(key, this.queueNames);
      }
    } while (keys.length > 0);
  }
}
