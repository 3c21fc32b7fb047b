import type { QueuedJob } from '../../../jobs/job-queue.js';
import type { JobWorker } from '../../../jobs/worker/job-worker.js';
import type { Room } from '../../table/claim.js';
import { failureText, fromRow } from '../../table/row-format.js';
import { BATCH } from '../../table/sql.js';
import { Alarm } from '../alarm.js';
import type { ClaimedRow } from '../claimed-row.js';
import type { Lease } from '../lease.js';
import { RELEASE, type Outcome } from '../outcomes.js';
import type { Destination } from './destination.js';
import { Pace } from './pace.js';
import { TimeSlice } from './time-slice.js';

/** How many bytes of jobs one queue holds in memory. One job may be larger. */
const BYTE_BUDGET = 16 * 1024 * 1024;

/** `duration` is set if the job has started. */
export type OnOutcome = (lease: Lease, outcome: Outcome, duration?: number) => void;

/** One set of slots, and the rows that were claimed for them. */
export class Queue {
  /** The rows that have not started, in the order in which they became due. */
  private readonly waiting: ClaimedRow[] = [];
  private running = 0;
  private bytes = 0;
  private readonly pace = new Pace();
  private readonly slice = new TimeSlice(() => this.startRows());
  private readonly hold = new Alarm(() => this.startRows());

  constructor(
    readonly destination: Destination,
    private readonly slots: number,
    private readonly worker: JobWorker,
    private readonly onOutcome: OnOutcome,
  ) {}

  get runningJobs(): number {
    return this.running;
  }

  get hasRows(): boolean {
    return this.running + this.waiting.length > 0;
  }

  get hasQuickJobs(): boolean {
    return this.pace.wasLatestQuick;
  }

  /** Nothing if a claim is not worth its statement now. */
  room(mostSlots: number, mostAhead: number): Room | undefined {
    const bytes = BYTE_BUDGET - this.bytes;
    if (bytes <= 0 || !this.destination.isAvailable) return undefined;
    const free = Math.max(0, this.slots - this.running - this.waiting.length);
    const slots = Math.min(free, mostSlots, BATCH);
    const expected = this.destination.runsJobs ? this.pace.expected : 0;
    const ahead = Math.max(0, Math.min(expected - this.waiting.length, mostAhead, BATCH) - slots);
    const isWorthIt = slots > 0 || (ahead > 0 && ahead >= Math.min(expected, BATCH) / 2);
    return isWorthIt ? { slots, ahead, bytes } : undefined;
  }

  add(rows: readonly ClaimedRow[]): void {
    for (const row of rows) {
      this.waiting.push(row);
      this.bytes += row.bytes;
    }
  }

  /** It claims ahead again once further quick jobs have ended. */
  slowDown(): void {
    this.pace.reset();
  }

  /** Starts no job until what is planned for the next turn of the event loop has run. */
  skipTurn(): void {
    this.slice.skip();
  }

  /** Gives back the rows that no slot is free for. */
  releaseRowsAhead(): void {
    for (const row of this.waiting.splice(this.slots - this.running)) this.end(row, RELEASE);
  }

  releaseRows(): void {
    for (const row of this.waiting.splice(0)) this.end(row, RELEASE);
  }

  /** Gives back rows that it has not been given by `add`. */
  release(rows: readonly ClaimedRow[]): void {
    for (const { lease } of rows) this.onOutcome(lease, RELEASE);
  }

  /** Starts as many rows as it has slots for, and releases those that have waited too long. */
  startRows(): void {
    const { waiting } = this;
    while (waiting.length > 0) {
      const now = performance.now();
      const [{ startBy, lease }] = waiting;
      if (now > startBy || lease.state !== 'claimed') {
        this.end(waiting.shift()!, RELEASE);
      } else if (this.running < this.slots && this.slice.hasTime(now)) {
        void this.run(waiting.shift()!, now);
      } else {
        return this.hold.ringWithin(startBy - now + 1);
      }
    }
  }

  private async run(row: ClaimedRow, startedAt: number): Promise<void> {
    const { lease } = row;
    lease.state = 'running';
    this.running++;
    const outcome = await this.send(row);
    this.running--;
    const endedAt = performance.now();
    // The other rows are never claimed ahead, so they tell nothing of how many to claim.
    if (lease.isRenewed && lease.crashes === 0) this.pace.noteJob(startedAt, endedAt);
    this.end(row, outcome, endedAt - startedAt);
    this.startRows();
  }

  private send({ lease, row }: ClaimedRow): Outcome | Promise<Outcome> {
    const attemptsMade = Number(row.attempts_made);
    let job: QueuedJob;
    try {
      job = fromRow(row, lease.action);
    } catch (error) {
      this.worker.reportUnrun(
        { action: lease.action, hookName: 'unknown', jobId: lease.id },
        error,
      );
      return { transition: 'fail', error: failureText(error) };
    }
    // Somebody has made the row due by hand, whatever its `schedule` says.
    if (job.dueAt && (lease.dueAt <= 0 || attemptsMade > 0)) job = { ...job, dueAt: undefined };
    return this.destination.send({ job, lease, attemptsMade });
  }

  private end({ lease, bytes }: ClaimedRow, outcome: Outcome, duration?: number): void {
    this.bytes -= bytes;
    this.onOutcome(lease, outcome, duration);
  }
}
