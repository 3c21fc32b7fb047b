import type { OutboxDeps, QueuedJob } from '../../jobs/job-queue.js';
import { SUSPECT_AFTER } from '../table/claim.js';
import { ConnectionInUse } from '../table/database.js';
import { failureText, fromRow } from '../table/row-format.js';
import type { Row } from '../table/session.js';
import { Claimer } from './claimer.js';
import { settleDebounceKeys } from './debounce.js';
import type { Destination } from './destination.js';
import { FaultLog } from './fault-log.js';
import { Hints } from './hints.js';
import { InProcessDestination } from './in-process-destination.js';
import { Leases, type Lease } from './leases.js';
import { restoreMissingTable } from './missing-table.js';
import { Outcomes, type Outcome } from './outcomes.js';
import { OverdueWarning } from './overdue-warning.js';
import { QueueDestination } from './queue-destination.js';
import type { RelayContext } from './relay-context.js';
import { RelayLoop } from './relay-loop.js';

/** `blocked` is by a user's transaction. Unlike `failed`, that is no fault. */
export type PassResult = 'ok' | 'blocked' | 'failed';

/**
 * Takes due rows to their destination: claim, then run or forward, then save the outcome. It works in
 * passes, one at a time, and no pass waits for a job.
 */
export class Relay {
  /** Until the app has started, and again in its shutdown, it claims only the rows that it wrote. */
  private claims: 'all' | 'own' | 'none' = 'own';
  lastResult: PassResult = 'ok';
  rowsStarted = 0;
  readonly loop: RelayLoop;
  private readonly destination: Destination;
  private readonly leases: Leases;
  private readonly outcomes: Outcomes;
  private readonly claimer: Claimer;
  private readonly hints: Hints;
  private readonly faults: FaultLog;
  private readonly overdue: OverdueWarning;
  private readonly sending = new Set<Promise<void>>();
  private isPollOwed = false;
  private isClosed = false;

  constructor(
    private readonly context: RelayContext,
    private readonly deps: OutboxDeps,
  ) {
    const { logger, pollInterval } = context;
    this.destination = deps.backend
      ? new QueueDestination(deps.backend, deps, new FaultLog(logger), pollInterval)
      : new InProcessDestination(deps);
    this.leases = new Leases(context);
    this.loop = new RelayLoop(pollInterval, (isPoll) => this.pass(isPoll));
    this.outcomes = new Outcomes(context, this.leases, (wait) => this.loop.pollWithin(wait));
    this.claimer = new Claimer(context, this.leases, this.outcomes);
    this.hints = new Hints(pollInterval);
    this.faults = new FaultLog(logger);
    this.overdue = new OverdueWarning(context);
  }

  /** Whether it has no row, and its latest pass has found none that it could start. */
  get isIdle(): boolean {
    return this.lastResult === 'ok' && !this.hasRows;
  }

  get hasRows(): boolean {
    return this.leases.size > 0 || this.claimer.hasInterruptedClaims;
  }

  get isClaiming(): boolean {
    return this.claims !== 'none';
  }

  start(): void {
    this.claims = 'all';
    this.loop.startPolling();
  }

  /** From now on it does not poll, and claims only the rows that this app wrote. */
  windDown(): void {
    if (this.claims === 'all') this.claims = 'own';
    this.loop.stopTimers();
  }

  stopClaiming(): void {
    this.claims = 'none';
  }

  /** Tells it of a row that this app has written, and that is due in `wait` milliseconds. */
  announce(job: QueuedJob, wait: number): void {
    if (wait === 0) this.hints.expect(job.id, this.destination.queueFor(job.queue));
    else this.loop.pollWithin(wait);
    if (wait > 0 && job.debounce) this.hints.keyChanged(job.debounce.key);
    if (wait === 0 || job.debounce) void this.loop.wake();
  }

  /** Starts the rows that are due now, without waiting for their jobs. */
  flush(): Promise<void> {
    this.markAllQueues();
    return this.loop.wake();
  }

  /** Resolves when the jobs that it has now have ended. */
  async whenJobsEnd(): Promise<void> {
    await Promise.all(this.sending);
  }

  close(): void {
    this.isClosed = true;
    this.stopClaiming();
    this.loop.stopTimers();
    this.faults.endWait();
    this.leases.clear();
  }

  /** Runs statements outside every user's transaction, and logs a fault. Never rejects. */
  runOutsideTransactions(work: () => Promise<void>): Promise<PassResult> {
    const { database } = this.context;
    return database.detached(async () => {
      try {
        await database.throwIfInTransaction();
        await work();
        return 'ok';
      } catch (error) {
        if (error instanceof ConnectionInUse || database.dialect.isConflict(error)) {
          return 'blocked';
        }
        // The app has closed its client under a statement that was still on its way.
        if (this.isClosed) return 'failed';
        const isTableMissing = database.dialect.isMissingTable(error);
        const fault = isTableMissing ? await restoreMissingTable(this.context) : { error };
        if (fault) this.faults.failed(fault.error);
        return 'failed';
      }
    });
  }

  /** Says whether another pass should follow soon. */
  private async pass(isPoll: boolean): Promise<boolean> {
    const { hints, claimer } = this;
    hints.refresh();
    this.isPollOwed ||= isPoll;
    const needsDatabase =
      this.isPollOwed ||
      this.outcomes.size > 0 ||
      claimer.hasInterruptedClaims ||
      hints.hasChangedKeys ||
      this.claimableQueues().length > 0;
    if (needsDatabase) this.faults.beginWait();
    this.lastResult = needsDatabase ? await this.runOutsideTransactions(() => this.work()) : 'ok';
    if (this.lastResult !== 'blocked') this.faults.endWait();
    if (this.lastResult !== 'ok') return true;
    if (isPoll) this.faults.recovered();
    if (this.outcomes.size > 0) void this.loop.wake();

    // With no job in hand, nothing else would say when a back end is ready again.
    const waitsForBackEnd = hints.dueQueues.size > 0 && this.leases.size === 0;
    return hints.expectsRows || waitsForBackEnd || claimer.hasInterruptedClaims;
  }

  private async work(): Promise<void> {
    const { queries, transitions } = this.context;
    await this.claimer.releaseInterruptedClaims();
    const willClaim = this.claimableQueues().length > 0;
    await this.outcomes.save({ exceptFinished: willClaim && transitions.claimsInOneStatement });
    if (this.isPollOwed) await this.poll();
    await settleDebounceKeys(queries, transitions, this.hints.takeChangedKeys());
    for (const queue of this.claimableQueues()) await this.claimFor(queue);
  }

  private async poll(): Promise<void> {
    const { queries, pollInterval } = this.context;
    const actions = this.deps.deferredActions().map(({ name }) => name);
    const { dueFor, nextDueIn } = await queries.poll(actions, pollInterval);
    this.isPollOwed = false;
    if (nextDueIn !== undefined) this.loop.pollWithin(nextDueIn);
    if (dueFor === undefined) return;
    this.markAllQueues();
    if (this.claims === 'all') await this.overdue.check(dueFor, actions);
  }

  private claimableQueues(): string[] {
    if (this.claims === 'none') return [];
    return [...this.hints.dueQueues].filter((queue) => this.destination.capacity(queue));
  }

  private async claimFor(queue: string): Promise<void> {
    const { dueQueues } = this.hints;
    const capacity = this.destination.capacity(queue);
    if (!capacity) return;
    // Ahead of the claim, so that news which comes during it is kept.
    dueQueues.delete(queue);
    if (capacity.actions.length === 0) return;
    try {
      const writer = this.claims === 'all' ? undefined : this.context.appId;
      const rows = await this.claimer.claim(capacity, writer);
      for (const [lease, row] of rows) this.startRow(queue, lease, row);
      // Rows that were passed over have left slots free, and others may be due behind them.
      const hasStartedSuspect =
        this.destination.capacity(queue)?.suspects === 0 && capacity.suspects > 0;
      if (hasStartedSuspect || this.outcomes.size > 0) this.lookAgain(queue);
    } catch (error) {
      dueQueues.add(queue);
      throw error;
    }
  }

  private startRow(queue: string, lease: Lease, row: Row): void {
    this.rowsStarted++;
    this.hints.found(lease.id);
    const sent = this.send(queue, lease, row).then((outcome) => {
      this.sending.delete(sent);
      if (!this.leases.has(lease)) return;
      this.outcomes.add(lease, outcome);
      this.lookAgain(queue);
      // The next suspect may be of any queue.
      if (Number(row.crashes) >= SUSPECT_AFTER) this.markAllQueues();
    });
    this.sending.add(sent);
  }

  private async send(queue: string, lease: Lease, row: Row): Promise<Outcome> {
    if (this.claims === 'none') return { transition: 'release', wait: 0 };
    let job: QueuedJob;
    try {
      job = fromRow(row);
    } catch (error) {
      const names = { action: lease.action, hookName: 'unknown', jobId: lease.id };
      this.deps.worker.reportUnrun(names, error);
      return { transition: 'fail', failure: failureText(error) };
    }
    const attemptsMade = Number(row.attempts_made);
    return this.destination.send(queue, { job, lease, attemptsMade, crashes: Number(row.crashes) });
  }

  private lookAgain(queue: string): void {
    this.hints.dueQueues.add(queue);
    void this.loop.wake();
  }

  private markAllQueues(): void {
    for (const queue of this.destination.queues) this.hints.dueQueues.add(queue);
  }
}
