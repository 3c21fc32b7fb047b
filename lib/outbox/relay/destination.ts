import type { QueuedJob } from '../../jobs/job-queue.js';
import { BATCH } from '../table/sql.js';
import type { Capacity } from '../table/transitions.js';
import type { Lease } from './leases.js';
import type { Outcome } from './outcomes.js';

/** How many bytes of jobs one queue holds in memory. One job may be larger. */
const BYTE_BUDGET = 16 * 1024 * 1024;

/** A job that the relay has claimed. */
export interface ClaimedJob {
  readonly job: QueuedJob;
  readonly lease: Lease;
  readonly attemptsMade: number;
  readonly crashes: number;
}

/** Where the relay takes jobs: to this process, or to BullMQ. Each of its queues is claimed for alone. */
export interface Destination {
  readonly queues: readonly string[];
  /** The one of `queues` that takes the jobs of an action's `queue`. */
  queueFor(name: string): string;
  /** Nothing if the queue can take no job now. */
  capacity(queue: string): Capacity | undefined;
  /** Uses up capacity at once, and until it has resolved. Never rejects. */
  send(queue: string, claimed: ClaimedJob): Promise<Outcome>;
}

/** The jobs that a queue has in hand. */
export class Load {
  private jobs = 0;
  private bytes = 0;

  constructor(private readonly slots: number) {}

  /** Nothing if it is full. */
  get free(): { slots: number; bytes: number } | undefined {
    const slots = Math.min(this.slots - this.jobs, BATCH);
    const bytes = BYTE_BUDGET - this.bytes;
    return slots > 0 && bytes > 0 ? { slots, bytes } : undefined;
  }

  async during<T>({ text }: QueuedJob, work: () => Promise<T>): Promise<T> {
    const bytes = Buffer.byteLength(text);
    this.jobs++;
    this.bytes += bytes;
    try {
      return await work();
    } finally {
      this.jobs--;
      this.bytes -= bytes;
    }
  }
}
