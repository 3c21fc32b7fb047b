import type { QueuedJob } from '../../../jobs/job-queue.js';
import type { Lease } from '../lease.js';
import type { Outcome } from '../outcomes.js';

/** A job that the relay has claimed. */
export interface ClaimedJob {
  readonly job: QueuedJob;
  readonly lease: Lease;
  readonly attemptsMade: number;
}

/** Where a queue takes its jobs: to this process, or to BullMQ. */
export interface Destination {
  /** Whether the jobs run in this process, and so take time and may kill it. */
  readonly runsJobs: boolean;
  readonly isAvailable: boolean;
  /** Never rejects. */
  send(claimed: ClaimedJob): Promise<Outcome>;
}
