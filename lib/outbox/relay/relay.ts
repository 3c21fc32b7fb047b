import type { OutboxDeps, QueuedJob, ShutdownTime } from '../../jobs/job-queue.js';
import { columnText } from '../table/column-text.js';
import type { Reservation } from '../table/new-rows.js';
import type { PassResult } from './database-calls.js';
import { Intake } from './intake.js';
import type { Lease } from './lease.js';
import { Leases } from './leases.js';
import { Outcomes, type Outcome } from './outcomes.js';
import { Queues, type Route } from './queues/queues.js';
import type { RelayContext } from './relay-context.js';

/**
 * Takes due rows to their destination. The intake claims them, a queue runs or forwards each job, and
 * its outcome is saved. These three go on side by side, and a row has a lease all the way.
 */
export class Relay {
  private readonly intake: Intake;
  private readonly queues: Queues;
  private readonly outcomes: Outcomes;
  private readonly leases: Leases;
  private readonly waitingForJobs: (() => void)[] = [];
  private endedJobs = 0;

  constructor(
    private readonly context: RelayContext,
    deps: OutboxDeps,
  ) {
    this.leases = new Leases(context);
    this.outcomes = new Outcomes(context, this.leases, (saved) => this.intake.noteSaved(saved));
    this.queues = new Queues(context, this.leases, deps, (lease, outcome, duration) =>
      this.end(lease, outcome, duration),
    );
    this.intake = new Intake(context, this.leases, this.queues, this.outcomes);
  }

  /** Whether it has no row, and knows of none that it could start. */
  get isIdle(): boolean {
    return !this.hasRows && !this.outcomes.hasWork && !this.intake.wantsRows;
  }

  get hasRows(): boolean {
    return this.leases.size > 0 || this.intake.hasOpenClaims;
  }

  /** Whether a `COMMIT` is on its way that gives it rows. */
  get expectsRows(): boolean {
    return this.intake.reservations.isCommitting;
  }

  /** How many jobs it has ever started. */
  get startedJobs(): number {
    return this.endedJobs + this.queues.runningJobs;
  }

  /** The actions whose rows it still takes. */
  routes(): Route[] {
    return this.intake.takesRows ? this.queues.routes() : [];
  }

  start(): void {
    this.intake.start();
  }

  /** Lets a transaction insert these jobs as claimed, if they could start at once. */
  reserve(jobs: readonly QueuedJob[]): Reservation | undefined {
    return this.intake.reservations.make(jobs);
  }

  /** Tells it of a row that this app has written, and that is due in `wait` milliseconds. */
  announce(job: QueuedJob, wait: number, isCommitted: boolean): void {
    const { hints } = this.context;
    if (this.intake.reservations.seesTo(job)) return;
    if (wait === 0) return hints.written(job.id, columnText(job.action), isCommitted);
    hints.pollWithin(wait);
    if (job.debounce) hints.keyChanged(job.debounce.key);
  }

  pollNow(): void {
    this.context.hints.pollWithin(0);
  }

  /** Saves the outcomes that it has, and starts the rows that are due, without waiting for their jobs. */
  async flush(): Promise<PassResult> {
    const saved = await this.outcomes.flush();
    const claimed = await this.intake.flush();
    return saved === 'ok' ? claimed : saved;
  }

  /** Resolves when the claim that is under way or next has ended. */
  whenClaimed(): Promise<void> {
    return this.intake.whenIdle();
  }

  /** Resolves when no queue has a job. */
  async whenJobsEnd(): Promise<void> {
    if (this.queues.hasRows) await new Promise<void>((done) => this.waitingForJobs.push(done));
  }

  /** From now on it starts only rows that this app wrote, and only while their jobs have the time. */
  windDown(time: ShutdownTime): void {
    this.intake.windDown(time);
  }

  stopClaiming(): void {
    this.intake.stop();
  }

  close(): void {
    this.intake.stop();
    this.outcomes.close();
    this.leases.clear();
    this.context.calls.close();
  }

  private end(lease: Lease, outcome: Outcome, duration: number | undefined): void {
    if (duration !== undefined) this.endedJobs++;
    this.outcomes.add(lease, outcome);
    this.intake.noteEnd(lease, duration);
    if (this.waitingForJobs.length === 0 || this.queues.hasRows) return;
    for (const done of this.waitingForJobs.splice(0)) done();
  }
}
