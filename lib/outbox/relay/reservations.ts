import { randomUUID } from 'node:crypto';
import type { QueuedJob } from '../../jobs/job-queue.js';
import { columnText } from '../table/column-text.js';
import type { Reservation } from '../table/new-rows.js';
import type { Queue } from './queues/queue.js';
import type { Queues } from './queues/queues.js';
import type { RelayContext } from './relay-context.js';

/** A reservation, as the relay knows it. */
export interface Reserved {
  readonly owner: string;
  readonly queue: Queue;
  /** Before its `INSERT`, and so before its lease began. */
  readonly sentAt: number;
}

/**
 * Lets a transaction insert its rows as claimed by this app. After the commit, a plain read of them
 * takes the place of a claim, which would have to be planned, and to wait for the disk.
 *
 * An app has one at a time. That serves a lone job, and in a stream of saves a claim is cheaper.
 */
export class Reservations {
  private current: (Reserved & { hasEnded: boolean }) | undefined;
  private readonly jobs = new WeakSet<QueuedJob>();

  constructor(
    private readonly context: RelayContext,
    private readonly queues: Queues,
    /** How many jobs of this queue could start now, with no other row ahead of them. */
    private readonly idleSlots: (queue: Queue) => number,
    private readonly onEnd: () => void,
  ) {}

  /** Whether there is one whose transaction has ended. */
  get hasEnded(): boolean {
    return this.current?.hasEnded ?? false;
  }

  has(job: QueuedJob): boolean {
    return this.jobs.has(job);
  }

  /** Gives nothing unless all the jobs could start at once. */
  make(jobs: readonly QueuedJob[]): Reservation | undefined {
    const { database, hints, leaseMs } = this.context;
    // On one connection, a read may show what another transaction will roll back.
    if (this.current || hints.isGathering || database.hasOneConnection) return undefined;
    const queue = jobs.every(isPlain) ? this.queueOf(jobs) : undefined;
    if (!queue?.hasQuickJobs || this.idleSlots(queue) < jobs.length) return undefined;

    const current = { owner: randomUUID(), queue, sentAt: performance.now(), hasEnded: false };
    this.current = current;
    for (const job of jobs) this.jobs.add(job);
    const end = (): void => {
      current.hasEnded = true;
      this.onEnd();
    };
    return { owner: current.owner, lease: leaseMs, end };
  }

  takeEnded(): Reserved | undefined {
    const { current } = this;
    if (!current?.hasEnded) return undefined;
    this.current = undefined;
    return current;
  }

  /** The queue that they all go to, if there is one. */
  private queueOf(jobs: readonly QueuedJob[]): Queue | undefined {
    const routes = this.queues.routes();
    const [first, ...others] = [...new Set(jobs.map(({ action }) => columnText(action)))].map(
      (action) => routes.find(({ name }) => name === action)?.queue,
    );
    return others.every((queue) => queue === first) ? first : undefined;
  }
}

/** The other jobs have to wait, or to be compared with their key's, or need a lease of their own. */
function isPlain({ dueAt, debounce, ordered, transactional }: QueuedJob): boolean {
  return dueAt === undefined && !debounce && !ordered && !transactional;
}
