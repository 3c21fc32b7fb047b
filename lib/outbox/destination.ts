import { InProcessQueue } from '../jobs/in-process/in-process-queue.js';
import type { JobQueue, QueuedJob } from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import { HooksError } from '../support/errors.js';
import { errorMessage } from '../support/text.js';
import { BATCH } from './outbox-table.js';

/** What is to become of a row. With `keep`, it stays this app's and is tried again. */
export type RowOutcome =
  | { readonly kind: 'delete' | 'cancel' }
  | { readonly kind: 'keep'; readonly error: unknown }
  | { readonly kind: 'fail'; readonly reason: string }
  | { readonly kind: 'giveBack'; readonly wait: number; readonly attemptsMade?: number };

/** The back end, as the relay sees it. */
export interface Destination {
  /** Whether a row stays while its job runs. Otherwise it goes once the job is stored elsewhere. */
  readonly runsJobs: boolean;
  /** How many jobs it can take now. */
  room(): number;
  /** The queues that have enough jobs waiting. */
  fullQueues(): string[];
  /** Never rejects. */
  send(job: QueuedJob, attemptsMade: number): Promise<RowOutcome>;
}

/** A job that is due later than `horizon` milliseconds from now waits in the table, not in memory. */
export function destinationFor(queue: JobQueue, worker: JobWorker, horizon: number): Destination {
  return queue instanceof InProcessQueue ? inProcess(queue, horizon) : durable(queue, worker);
}

function inProcess(queue: InProcessQueue, horizon: number): Destination {
  return {
    runsJobs: true,
    room: () => queue.room,
    fullQueues: () => queue.queuesWithWaiting(BATCH / 2),
    async send(job, attemptsMade) {
      const wait = (job.dueAt ?? 0) - Date.now() - horizon;
      if (wait > 0) {
        if (job.debounce) queue.replace(job.debounce.key);
        return { kind: 'giveBack', wait: Math.ceil(wait) };
      }
      const end = await queue.run(job, { attemptsMade });
      if (end === 'done') return { kind: 'delete' };
      if (end === 'aborted') return { kind: 'giveBack', wait: 0 };
      return end.retry
        ? { kind: 'giveBack', wait: end.pause!, attemptsMade: end.attemptsMade }
        : { kind: 'fail', reason: errorMessage(end.error) };
    },
  };
}

function durable(queue: JobQueue, worker: JobWorker): Destination {
  return {
    runsJobs: false,
    room: () => (queue.isReady === false ? 0 : BATCH),
    fullQueues: () => [],
    async send(job) {
      try {
        await queue.add(job);
        return { kind: 'delete' };
      } catch (error) {
        const isOutage = error instanceof HooksError && error.code === 'HOOKS_QUEUE_UNAVAILABLE';
        if (isOutage) return { kind: 'keep', error };
        worker.reportUnrun({ action: job.action, hookName: job.hookName, jobId: job.id }, error);
        return { kind: 'fail', reason: errorMessage(error) };
      }
    },
  };
}
