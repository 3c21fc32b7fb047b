import type { RetryOptions } from '../registry/action.js';
import type { JobWorker } from './worker/job-worker.js';
import type { Job } from './format/job.js';

/** A back end. It stores jobs and schedules their attempts; the `JobWorker` does the rest. */
export interface JobQueue {
  /** Resolves once the job is stored. */
  add(job: Job, retry: RetryOptions | undefined): Promise<void>;
  /** The app has started. */
  start?(): void;
  /** The app is shutting down, so no more stored jobs are to be taken. */
  stop?(): void;
  close?(): Promise<void>;
}

/** Provided under `JOB_BACKEND`, this takes the place of the in-process queue. */
export type JobBackend = (worker: JobWorker) => JobQueue;

export const JOB_BACKEND = Symbol('JOB_BACKEND');
