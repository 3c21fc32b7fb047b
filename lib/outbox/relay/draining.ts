import type { ActiveJobs } from '../../jobs/worker/active-jobs.js';
import { settlesWithin } from '../../support/eventual.js';
import { nextTurn, sleep } from '../../support/timers.js';
import { TRANSACTION_TIMEOUT } from '../table/database.js';
import type { RelayContext } from './relay-context.js';
import type { PassResult, Relay } from './relay.js';

/** How long one step of a shutdown waits for the database, in milliseconds. The rows are safe. */
const WIND_DOWN_TIMEOUT = 3000;
/** The same, once a step has timed out. A shutdown has several phases, and each would wait anew. */
const WIND_DOWN_RETRY_TIMEOUT = 100;
const FIRST_PAUSE = 5;
const LONGEST_PAUSE = 100;

/** Drives the relay until the rows that this app has written are done: for `drain()` and the shutdown. */
export class Draining {
  /** Whether the table may have a row of this app's. If not, a shutdown need not ask it. */
  private mayHaveOwnRows = false;
  private isShuttingDown = false;
  private windDownTimeout = WIND_DOWN_TIMEOUT;

  constructor(
    private readonly context: RelayContext,
    private readonly relay: Relay,
    private readonly active: ActiveJobs,
  ) {}

  noteWrite(): void {
    this.mayHaveOwnRows = true;
  }

  /** Runs the due rows, and waits for this app's own rows wherever they run, and for their back-offs. */
  async drain(): Promise<void> {
    let unblockedAt = performance.now();
    let pause = FIRST_PAUSE;
    while (!this.isShuttingDown) {
      let result = await this.startDueRows();
      if (result === 'ok' && this.isQuiet) {
        let hasUnfinishedRows = false;
        result = await this.relay.runOutsideTransactions(async () => {
          const { queries, appId } = this.context;
          hasUnfinishedRows = this.mayHaveOwnRows && (await queries.hasUnfinishedRows(appId));
        });
        if (result === 'ok' && !hasUnfinishedRows && this.isQuiet) return;
      }

      // A job's own transaction ends by itself, but the caller's would not.
      if (result !== 'blocked' || this.active.size > 0) unblockedAt = performance.now();
      if (performance.now() - unblockedAt > TRANSACTION_TIMEOUT) return this.giveUp();
      if (this.active.size > 0 || (result === 'ok' && !this.relay.isIdle)) {
        const jobsEnded = Promise.all([this.active.whenEmpty(), this.relay.whenJobsEnd()]);
        await settlesWithin(jobsEnded, LONGEST_PAUSE);
      } else {
        await sleep(pause);
        pause = Math.min(2 * pause, LONGEST_PAUSE);
      }
    }
  }

  /** One step of the shutdown: starts this app's due rows. Says whether another step is needed. */
  async windDown(): Promise<boolean> {
    this.isShuttingDown = true;
    this.relay.windDown();
    // A job that the shutdown has just ended takes a moment to say so.
    await nextTurn();
    const timeout = this.windDownTimeout;
    const { rowsStarted } = this.relay;
    const step = this.startOwnRows(performance.now() + timeout);
    const result = (await settlesWithin(step, timeout)) ? await step : 'blocked';
    if (result === 'ok' && !this.relay.isIdle) {
      // Its rows give way to another app's jobs, so the caller has no job to wait for.
      const isGivingWay = this.relay.rowsStarted === rowsStarted && this.active.size === 0;
      if (isGivingWay) await sleep(LONGEST_PAUSE);
      return true;
    }

    this.mayHaveOwnRows = false;
    if (result === 'blocked') {
      this.windDownTimeout = WIND_DOWN_RETRY_TIMEOUT;
      this.context.logger.once(
        'warn',
        'The shutdown has stopped waiting for the outbox, which has no answer from its database. ' +
          'Its rows stay in the table, for the next app.',
      );
    }
    return false;
  }

  private async startOwnRows(deadline: number): Promise<PassResult | 'nothing to do'> {
    const { relay } = this;
    // A pass that began before the shutdown may yet start jobs, which are to be waited for.
    await relay.loop.whenIdle();
    // The database may be closed by a later phase, so it is asked only if there is a reason.
    if (!this.mayHaveOwnRows && !relay.hasRows) return 'nothing to do';
    let result = await this.startDueRows();
    while (result === 'blocked' && performance.now() < deadline) {
      await sleep(FIRST_PAUSE);
      result = await this.startDueRows();
    }
    // Jobs on their way to a back end are not active, so the caller would not wait for them.
    if (this.active.size === 0) await relay.whenJobsEnd();
    return result;
  }

  private get isQuiet(): boolean {
    return this.relay.isIdle && this.active.size === 0;
  }

  private async startDueRows(): Promise<PassResult> {
    const { relay } = this;
    const isWorthSkipping = this.mayHaveOwnRows && relay.isClaiming;
    const skipped = isWorthSkipping
      ? await relay.runOutsideTransactions(() => this.skipDebounceWaits())
      : 'ok';
    await relay.flush();
    return skipped === 'ok' ? relay.lastResult : skipped;
  }

  private async skipDebounceWaits(): Promise<void> {
    const { queries, transitions, appId } = this.context;
    for await (const ids of queries.debouncingRows(appId)) await transitions.skipWait(ids);
  }

  private giveUp(): void {
    this.context.logger.once(
      'warn',
      '`drain()` gave up on a transaction that keeps the outbox waiting. Call it after the commit.',
    );
  }
}
