import { Injectable } from '@nestjs/common';
import { HooksBullMqQueues } from 'nest-hooks/bullmq';

@Injectable()
export class FailedJobs {
  constructor(private readonly queues: HooksBullMqQueues) {}

  /** Gives each failed job of one action one more attempt. */
  async retry(action: string): Promise<void> {
    for (const queue of this.queues.all()) {
      for (const job of await queue.getFailed()) {
        if (job.name === action) await job.retry();
      }
    }
  }

  async retryAll(): Promise<void> {
    for (const queue of this.queues.all()) await queue.retryJobs();
  }
}
