import { randomUUID } from 'node:crypto';
import type { QueuedJob } from '../../jobs/job-queue.js';
import { columnText } from '../table/column-text.js';
import type { Reservation } from '../table/new-rows.js';
import { Alarm } from './alarm.js';
import type { Queue } from './queues/queue.js';
import type { Queues } from './queues/queues.js';
import type { RelayContext } from './relay-context.js';

const FIRST_PAUSE = 4;

/** The claim that a reservation has made. */
export interface InsertedClaim {
  readonly owner: string;
  readonly queue: Queue;
  /** Before its `INSERT`, and so before its lease began. */
  readonly sentAt: number;
}

/** `waiting` is between two looks for its rows. */
type State = 'writing' | 'committing' | 'toCollect' | 'collecting' | 'waiting';

interface Current extends InsertedClaim {
  state: State;
  /** Set if its `COMMIT` has failed. The client may have given up on one that is yet to take place. */
  inDoubtSince: number | undefined;
}

/** What reservations need of the intake. */
export interface Host {
  /** Whether the app is one that starts any row that it has. */
  mayStartRows(): boolean;
  /** How many jobs of this queue could start now, with no other row ahead of them. */
  idleSlots(queue: Queue): number;
  /** Has it call `collect`. */
  wake(): void;
}

/**
 * Lets a transaction insert its rows as claimed by this app. After the commit, a plain read of them
 * takes the place of a claim, which would have to be planned, and to wait for the disk.
 *
 * An app has one at a time. That serves a lone job, and in a stream of saves a claim is cheaper.
 */
export class Reservations {
  private current: Current | undefined;
  private readonly insertedAsClaimed = new WeakSet<QueuedJob>();
  private readonly nextLook = new Alarm(() => this.askToCollect(this.current!));

  constructor(
    private readonly context: RelayContext,
    private readonly queues: Queues,
    private readonly host: Host,
  ) {}

  get isCommitting(): boolean {
    return this.current?.state === 'committing';
  }

  get hasRowsToCollect(): boolean {
    return this.current?.state === 'toCollect' || this.current?.state === 'collecting';
  }

  /** Whether it sees to this job's row, which no claim would find. */
  seesTo(job: QueuedJob): boolean {
    return this.insertedAsClaimed.has(job);
  }

  /** Gives nothing unless all the jobs could start at once. */
  make(jobs: readonly QueuedJob[]): Reservation | undefined {
    const { database, hints, leaseMs } = this.context;
    // On one connection, a read may show what another transaction will roll back.
    if (this.current || hints.isGathering || database.hasOneConnection) return undefined;
    const queue = jobs.every(isPlain) ? this.queueOf(jobs) : undefined;
    if (!queue?.hasQuickJobs || this.host.idleSlots(queue) < jobs.length) return undefined;

    const [owner, sentAt] = [randomUUID(), performance.now()];
    const current: Current = { owner, queue, sentAt, state: 'writing', inDoubtSince: undefined };
    this.current = current;
    for (const job of jobs) this.insertedAsClaimed.add(job);
    return {
      owner,
      lease: leaseMs,
      confirm: () => this.confirm(current, jobs),
      end: (isCommitted) => this.end(current, isCommitted),
    };
  }

  /** `takeRows` says whether it has found any. */
  async collect(takeRows: (claim: InsertedClaim) => Promise<boolean>): Promise<void> {
    const { current } = this;
    if (current?.state !== 'toCollect') return;
    current.state = 'collecting';
    let isFound = false;
    try {
      isFound = await takeRows(current);
    } finally {
      if (isFound || !this.looksAgain(current)) this.current = undefined;
    }
  }

  stopTimers(): void {
    this.nextLook.stop();
  }

  private confirm(current: Current, jobs: readonly QueuedJob[]): boolean {
    // Nothing renews the lease of a row that is not committed.
    const isFresh = performance.now() - current.sentAt < this.context.leaseMs / 4;
    if (isFresh && this.host.mayStartRows()) {
      current.state = 'committing';
      return true;
    }
    for (const job of jobs) this.insertedAsClaimed.delete(job);
    return false;
  }

  /** Even after a rollback there may be rows, if the work has sent a `COMMIT` of its own. */
  private end(current: Current, isCommitted: boolean): void {
    if (current.state !== 'writing' && current.state !== 'committing') return;
    if (current.state === 'committing' && !isCommitted) current.inDoubtSince = performance.now();
    this.askToCollect(current);
  }

  private askToCollect(current: Current): void {
    current.state = 'toCollect';
    this.host.wake();
  }

  /** With growing pauses, until any app's claim would find the rows. */
  private looksAgain(current: Current): boolean {
    const { leaseMs, pollInterval } = this.context;
    const now = performance.now();
    if (current.inDoubtSince === undefined || now > current.sentAt + leaseMs) return false;
    current.state = 'waiting';
    this.nextLook.ringWithin(Math.min(FIRST_PAUSE + now - current.inDoubtSince, pollInterval));
    return true;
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
