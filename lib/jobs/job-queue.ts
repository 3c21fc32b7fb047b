import type { Job } from './format/job.js';
import type { JobWorker } from './worker/job-worker.js';

/** The queue of the actions that name none. */
export const DEFAULT_QUEUE = 'default';

/** A job on its way to a back end, with all that is needed to schedule it. */
export interface QueuedJob {
  /** A UUID. */
  readonly id: string;
  readonly action: string;
  readonly hookName: string;
  readonly queue: string;
  /** The job as JSON. */
  readonly text: string;
  /** What `text` holds, if that is at hand. It is shared, so it must not be changed. */
  readonly data?: Job;
  /** From the action's `retry`, if it has one. */
  readonly attempts?: number;
  /** When its `delay` ends, in milliseconds since the epoch. */
  readonly dueAt?: number;
  /** `key` is a hexadecimal digest of the action's name and the user's key. */
  readonly debounce?: { readonly key: string; readonly wait: number };
}

/** A back end. It stores jobs and schedules their attempts; the `JobWorker` does the rest. */
export interface JobQueue {
  /** Resolves once the job is stored. Jobs are stored in the order of the calls. */
  add(job: QueuedJob): Promise<void>;
  /** `false` while an `add` would have to wait for a server. The outbox then keeps its rows. */
  readonly isReady?: boolean;
  /** The app has started. */
  start?(): void;
  /** Cuts the waits of debounced jobs short, until the returned function is called. */
  hurry?(): () => void;
  /** The app is shutting down, so no more stored jobs are to be taken. Each phase calls it. */
  stop?(): void;
  close?(): Promise<void>;
}

/** The queues of `defer.queues`, with the concurrency of each that has its own. */
export type NamedQueues = ReadonlyMap<string, { readonly concurrency?: number }>;

/** Provided under `JOB_BACKEND`, this takes the place of the in-process queue. */
export type JobBackend = (worker: JobWorker, queues: NamedQueues) => JobQueue;

export const JOB_BACKEND = Symbol('JOB_BACKEND');

/** Stores jobs in the caller's transaction, and relays them to the back end once that has committed. */
export interface Outbox {
  /** The rows are held back until their `release` or `cancel`. */
  write(
    jobs: readonly QueuedJob[],
    transaction: unknown,
  ): Promise<{ release(): void; cancel(): Promise<void> }>;
  start(): Promise<void>;
  /** Relays the rows that are ready now, without waiting for their jobs. */
  flush(): Promise<void>;
  /** Resolves when every committed row that this app has written or taken is done with. */
  drain(): Promise<void>;
  /** Takes no more rows but this app's own, relays those, and settles the ones that have ended. */
  windDown(): Promise<void>;
  close(): void;
}

export type OutboxFactory = (queue: JobQueue, worker: JobWorker) => Outbox;

export const JOB_OUTBOX = Symbol('JOB_OUTBOX');
