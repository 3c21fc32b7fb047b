import { HooksError } from '../../support/errors.js';
import type { RetryOptions } from '../../registry/action.js';
import { sleep } from '../../support/timers.js';
import type { JobQueue } from '../job-queue.js';
import type { JobWorker } from '../worker/job-worker.js';
import type { Job } from '../format/job.js';

/** The default back end. It keeps jobs in memory, so a crash loses them. */
export class InProcessQueue implements JobQueue {
  private readonly waiting: (() => void)[] = [];
  private running = 0;

  constructor(
    private readonly worker: JobWorker,
    private readonly concurrency: number,
    private readonly maxPending: number,
  ) {}

  async add(job: Job, retry: RetryOptions | undefined): Promise<void> {
    const { worker } = this;
    if (worker.held.size >= this.maxPending) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `\`defer.maxPending\` (${this.maxPending}) jobs are unfinished already. ` +
          'Raise it or `defer.concurrency`, or move the jobs to BullMQ.',
      );
    }
    // As text, like any other back end, so that what works here works there.
    const stored = JSON.stringify(job);
    void worker.held.during(job, (signal) =>
      worker.detached(() => this.seeThrough(stored, retry?.attempts ?? 1, signal)),
    );
  }

  /** While a job waits for a retry, it takes no slot. */
  private async seeThrough(stored: string, attempts: number, signal: AbortSignal): Promise<void> {
    const { worker } = this;
    for (let attempt = 1; !signal.aborted; attempt++) {
      await this.takeSlot();
      const data: unknown = JSON.parse(stored);
      const setback = signal.aborted
        ? undefined
        : await worker.perform(data, { attempt, attempts, signal });
      this.freeSlot();
      if (!setback?.retry) return;
      await sleep(setback.pause ?? worker.delayAfter(data, attempt), signal);
    }
  }

  private async takeSlot(): Promise<void> {
    if (this.running < this.concurrency) this.running++;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  private freeSlot(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.running--;
  }
}
