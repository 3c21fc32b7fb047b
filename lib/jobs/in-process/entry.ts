import type { QueuedJob } from '../job-queue.js';
import type { ActiveJob } from '../worker/active-jobs.js';

/** A job in memory, from its hand-off to its end. */
export class Entry {
  readonly job: QueuedJob;
  /** When its debounce's `wait` ends. */
  readonly waitEndsAt: number;
  /** When its `delay` or its latest snooze ends. */
  dueAt: number;
  /** The number of its next attempt. */
  attempt = 1;
  /** Set once a newer job or the shutdown has ruled out any further attempt. */
  isDropped = false;
  /** Ends the wait that the job is in. */
  interrupt: (() => void) | undefined = undefined;

  constructor(job: QueuedJob) {
    // Only the text is kept, like in any other back end, so that what works here works there.
    this.job = { ...job, text: job.text, data: undefined };
    this.waitEndsAt = Date.now() + (job.debounce?.wait ?? 0);
    this.dueAt = job.dueAt ?? -Infinity;
  }

  drop(): void {
    this.isDropped = true;
    this.interrupt?.();
  }

  /** Begins a wait, which gives the way to cancel it. Says whether it came to its own end. */
  wait(active: ActiveJob, begin: (resume: () => void) => () => void): Promise<boolean> {
    return new Promise((resolve) => {
      active.onAbort(() => this.drop());
      if (this.isDropped) return resolve(false);
      const cancel = begin(() => resolve(true));
      const interrupt = (): void => {
        cancel();
        resolve(false);
      };
      // Written into the assignment, V8 would make it in its old heap.
      this.interrupt = interrupt;
    });
  }
}
