import type { ShutdownTime } from '../../jobs/job-queue.js';
import type { Room } from '../table/claim.js';
import type { ClaimedRow } from './claimed-row.js';
import { Claimer } from './claimer.js';
import { ClosingTime } from './closing-time.js';
import type { PassResult } from './database-calls.js';
import { settleDebounceKeys } from './debounce.js';
import type { Lease } from './lease.js';
import type { Leases } from './leases.js';
import { Loop } from './loop.js';
import type { Outcomes } from './outcomes.js';
import { Poller } from './poller.js';
import type { Queue } from './queues/queue.js';
import type { Queues, Route } from './queues/queues.js';
import type { RelayContext } from './relay-context.js';
import { Reservations, type InsertedClaim } from './reservations.js';
import { isSuspect, Suspects } from './suspects.js';

/** How many rows an app has at most whose job has not started, or has ended unsaved. A crash hits them all. */
const MOST_IN_HAND = 1000;
/** The part of that which is not claimed ahead, so that one queue leaves room for the others. */
const KEPT_FREE = 100;

/** Until the app has started, and again in its shutdown, it claims only the rows that it wrote. */
type Phase = 'booting' | 'started' | 'closing' | 'closed';

/** Decides what to claim, and fills the queues. It makes one claim at a time, and waits for no job. */
export class Intake {
  readonly reservations: Reservations;
  private phase: Phase = 'booting';
  private readonly loop: Loop;
  private readonly claimer: Claimer;
  private readonly poller: Poller;
  private readonly suspects: Suspects;
  private readonly closingTime = new ClosingTime();
  /** The queue that is asked first, since it has a row that is to run alone. */
  private firstQueue: Queue | undefined;
  private isClaiming = false;
  /** Whether the latest claim took several rows and left none, as when saves come in a stream. */
  private isStream = false;

  constructor(
    private readonly context: RelayContext,
    private readonly leases: Leases,
    private readonly queues: Queues,
    outcomes: Outcomes,
  ) {
    this.loop = new Loop(context, () => this.pass());
    this.claimer = new Claimer(context, leases, outcomes);
    this.poller = new Poller(context, outcomes);
    this.suspects = new Suspects(leases, context.leaseMs);
    const wake = (): void => void this.loop.wake();
    this.reservations = new Reservations(context, queues, {
      mayStartRows: () => this.mayStartRows,
      idleSlots: (queue) => this.idleSlots(queue),
      wake,
    });
    context.hints.onNews(wake);
  }

  get takesRows(): boolean {
    return this.phase !== 'closed';
  }

  /** Whether a claim may have taken rows that no queue has. */
  get hasOpenClaims(): boolean {
    return (
      this.isClaiming || this.claimer.hasInterruptedClaims || this.reservations.hasRowsToCollect
    );
  }

  get wantsRows(): boolean {
    return this.dueRoutes().some(({ queue }) => this.roomOf(queue));
  }

  start(): void {
    this.phase = 'started';
    this.context.hints.startPolling();
  }

  /** From now on it does not poll or claim ahead. */
  windDown(time: ShutdownTime): void {
    if (this.phase !== 'closed') this.phase = 'closing';
    this.closingTime.set(time);
    this.stopTimers();
    this.context.ordering.followers.close();
    for (const queue of this.queues.all) queue.releaseRowsAhead();
  }

  stop(): void {
    this.phase = 'closed';
    this.stopTimers();
    this.context.ordering.followers.close();
    for (const queue of this.queues.all) queue.releaseRows();
  }

  /** Claims the rows that are due now. */
  flush(): Promise<PassResult> {
    this.markAllDue();
    return this.loop.wake();
  }

  whenIdle(): Promise<void> {
    return this.loop.whenIdle();
  }

  /** A row has left its queue, which may have room now. */
  noteEnd({ action }: Lease, duration: number | undefined): void {
    if (duration !== undefined) this.closingTime.noteJob(action, duration);
    if (this.context.hints.hasDueActions) void this.loop.wake();
  }

  noteSaved(leases: readonly Lease[]): void {
    // The claims have left out the other suspects, which may be of any action.
    if (leases.some(isSuspect)) this.markAllDue();
    if (this.context.hints.hasDueActions) void this.loop.wake();
  }

  private stopTimers(): void {
    this.context.hints.stopTimers();
    this.loop.stopTimers();
    this.reservations.stopTimers();
  }

  private markAllDue(): void {
    for (const { name } of this.queues.routes()) this.context.hints.markDue(name);
  }

  private async pass(): Promise<PassResult> {
    const { calls, hints } = this.context;
    const { claimer } = this;
    const isPoll = hints.needsPoll;
    const hasWork = isPoll || this.hasOpenClaims || hints.hasChangedKeys || this.wantsRows;
    const result = hasWork ? await calls.pass('claim', () => this.work()) : 'ok';
    if (result !== 'ok') return result;
    if (isPoll) calls.noteRecovery();
    // Nothing else would say when a back end is ready again.
    const waitsForBackEnd = this.dueRoutes().some(({ queue }) => !queue.destination.isAvailable);
    if (waitsForBackEnd || claimer.hasInterruptedClaims) this.loop.repeat();
    return result;
  }

  private async work(): Promise<void> {
    const { queries, transitions, calls, hints } = this.context;
    const { queues, firstQueue } = this;
    await this.reservations.collect((claim) => this.collect(claim));
    if (this.claimer.hasInterruptedClaims) await this.claimer.releaseInterruptedClaims();
    if (hints.needsPoll) {
      await hints.duringPoll(() => this.poller.poll(queues.routes(), this.phase === 'started'));
    }
    if (hints.hasChangedKeys) {
      await calls.send('claim', () =>
        settleDebounceKeys(queries, transitions, hints.takeChangedKeys()),
      );
    }
    const others = queues.all.filter((queue) => queue !== firstQueue);
    for (const queue of firstQueue ? [firstQueue, ...others] : others) await this.fill(queue);
  }

  private dueRoutes(): Route[] {
    const { hints } = this.context;
    if (!hints.hasDueActions || this.phase === 'closed') return [];
    const mayStart = ({ name, queue }: Route): boolean =>
      !queue.destination.runsJobs || this.closingTime.mayStart(name);
    return this.queues.routes().filter((route) => hints.isDue(route.name) && mayStart(route));
  }

  private roomOf(queue: Queue): Room | undefined {
    const { leases, queues } = this;
    if (this.suspects.needsAppAlone) return undefined;
    const mostSlots = Math.max(0, MOST_IN_HAND - (leases.size - queues.runningJobs));
    const keptFree = queues.all.length > 1 ? KEPT_FREE : 0;
    const mostAhead = this.phase === 'closing' ? 0 : MOST_IN_HAND - keptFree - leases.size;
    return queue.room(mostSlots, mostAhead);
  }

  /** Not in a shutdown, and not beside a last try. */
  private get mayStartRows(): boolean {
    return this.phase === 'started' && !this.suspects.needsAppAlone;
  }

  private idleSlots(queue: Queue): number {
    const isIdle = !this.hasOpenClaims && !this.dueRoutes().some((route) => route.queue === queue);
    return isIdle && this.mayStartRows ? (this.roomOf(queue)?.slots ?? 0) : 0;
  }

  /** If the app has changed its mind during the commit, it releases the rows for a claim to take. */
  private async collect(claim: InsertedClaim): Promise<boolean> {
    const rows = await this.claimer.collect(claim);
    if (this.mayStartRows) this.hand(rows, claim.queue);
    else claim.queue.release(rows);
    return rows.length > 0;
  }

  private async fill(queue: Queue): Promise<void> {
    const { hints, appId } = this.context;
    const actions = this.dueRoutes().filter((route) => route.queue === queue);
    const room = actions.length > 0 ? this.roomOf(queue) : undefined;
    if (!room) return;
    if (this.leases.size === 0) this.suspects.noteEmpty();
    const suspects = queue.destination.runsJobs ? this.suspects.rule : 'takeAll';
    const writer = this.phase === 'started' ? undefined : appId;
    if (this.isStream) hints.gather();

    for (const { name } of actions) hints.unmark(name);
    this.isClaiming = true;
    try {
      const { rows, end } = await this.claimer.claim(
        { ...room, actions, suspects, writer },
        (row) => this.hand([row], queue),
      );
      this.isStream = rows.length > 1 && end === 'noMoreRows';
      if (end === 'needsSlot') queue.slowDown();
      if (end === 'lastTry') this.waitForLastTry(queue);
      if (end !== 'noMoreRows') for (const { name } of actions) hints.markDue(name);
      // The next claim leaves first, so that the database is at work while these jobs run.
      if (room.ahead > 0 && end === 'mayHaveMore') queue.skipTurn();
      this.hand(rows, queue);
    } catch (error) {
      for (const { name } of actions) hints.keepDue(name);
      throw error;
    } finally {
      this.isClaiming = false;
    }
  }

  private waitForLastTry(queue: Queue): void {
    this.firstQueue = queue;
    this.suspects.waitForJobs();
    this.context.hints.pollWithin(this.context.leaseMs);
  }

  /** The shutdown may have begun or ended while the claim was on its way. */
  private hand(rows: readonly ClaimedRow[], queue: Queue): void {
    if (queue.destination.runsJobs) for (const { lease } of rows) this.suspects.noteClaim(lease);
    queue.add(rows);
    if (this.phase === 'closed') queue.releaseRows();
    if (this.phase === 'closing') queue.releaseRowsAhead();
    queue.startRows();
  }
}
