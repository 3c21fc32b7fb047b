import type { Action } from '../registry/action.js';
import type { DeferredActions } from '../runner/deps.js';
import type { Eventual } from '../support/eventual.js';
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
  /** The job as JSON. It may be a getter, which a spread leaves out. */
  readonly text: string;
  /** What `text` holds, if that is at hand. It is shared, so it must not be changed. */
  readonly data?: Job;
  /** From the action's `retry`, if it has one. */
  readonly attempts?: number;
  /** Its `delay` in whole milliseconds, for a store that has a clock of its own. Set with `dueAt`. */
  readonly delay?: number;
  /** When its `delay` ends, in milliseconds since the epoch. */
  readonly dueAt?: number;
  /** `key` is from `keyDigest`, here and in `ordered`. */
  readonly debounce?: { readonly key: string; readonly wait: number };
  readonly ordered?: { readonly key: string; readonly skipFailed: boolean };
  /** Whether its action was `transactional` when it was made. How it runs is up to the action. */
  readonly transactional?: boolean;
}

/** A back end. It stores jobs and schedules their attempts; the `JobWorker` does the rest. */
export interface JobQueue {
  /** Resolves once the job is stored. Jobs are stored in the order of the calls. */
  add(job: QueuedJob): Promise<void>;
  /** `false` while an `add` would have to wait for a server. The outbox then keeps its rows. */
  readonly isReady?: boolean;
  /** How many jobs each queue runs at a time in this app. Absent if the app only enqueues. */
  readonly concurrency?: ReadonlyMap<string, number>;
  /** The app has started. */
  start?(): void;
  /** Cuts the waits of debounced jobs short, until the returned function is called. */
  skipDebounceWaits?(): () => void;
  /** The app is shutting down, so no more stored jobs are to be taken. Each phase calls it. */
  stop?(): void;
  close?(): Promise<void>;
}

/** The queues of `defer.queues`, with the concurrency of each that has its own. */
export type NamedQueues = ReadonlyMap<string, { readonly concurrency?: number }>;

/** How many jobs each queue runs at a time, the default queue included. */
export function concurrencyOf(named: NamedQueues, byDefault = 10): Map<string, number> {
  const slots = new Map([[DEFAULT_QUEUE, byDefault]]);
  for (const [name, own] of named) slots.set(name, own.concurrency ?? byDefault);
  return slots;
}

/** Provided under `JOB_BACKEND`, this takes the place of the in-process queue. */
export type JobBackend = (worker: JobWorker, queues: NamedQueues) => JobQueue;

export const JOB_BACKEND = Symbol('JOB_BACKEND');

/** Stores jobs in the caller's transaction, and runs or forwards them once that has committed. */
export interface Outbox {
  /** Called before the operation of `runAround`. If it fails, so does the run. */
  checkAhead(run: DeferredActions): Eventual<void>;
  /** Whether the run's save is yet to be committed, as far as the outbox can tell. */
  expectsCommit(run: DeferredActions): Promise<boolean>;
  /** If it rejects, the run fails. */
  write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs>;
  start(): Promise<void>;
  /** Resolves when the due rows have run, and those that this app wrote are done or delayed. */
  drain(): Promise<void>;
  /** Starts the due rows that this app wrote, and no others. Says whether to call it again. */
  windDown(time: ShutdownTime): Promise<boolean>;
  /** The shutdown is out of time. */
  stopClaiming(): void;
  close(): void;
}

/** Milliseconds of `defer.drainTimeout`. */
export interface ShutdownTime {
  readonly left: number;
  readonly total: number;
}

/** The jobs of one run, as the outbox has them. */
export interface StoredJobs {
  /** The run, or its outermost unit, has succeeded. If it rejects, the jobs are not stored. */
  handOff(): Promise<void>;
  /** The run or a unit around it has failed. Never rejects. */
  readonly takeBack?: () => Promise<void>;
}

/** What the outbox needs from the app around it. */
export interface OutboxDeps {
  readonly worker: JobWorker;
  /** Absent if jobs run in process. */
  readonly backend: JobQueue | undefined;
  /** How many jobs each queue runs at a time in this app. Empty if its back end has no worker. */
  readonly concurrency: ReadonlyMap<string, number>;
  deferredActions(): readonly Action[];
}

export type OutboxFactory = (deps: OutboxDeps) => Outbox;

export const JOB_OUTBOX = Symbol('JOB_OUTBOX');
