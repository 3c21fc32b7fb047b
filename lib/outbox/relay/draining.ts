import type { ActiveJobs } from '../../jobs/worker/active-jobs.js';
import { settlesWithin } from '../../support/eventual.js';
import { nextTurn, sleep } from '../../support/timers.js';
import { TRANSACTION_PATIENCE } from '../table/database.js';
import type { RelayContext } from './relay-context.js';
import type { PassResult, Relay } from './relay.js';

/** How long each phase of a shutdown waits for the database, in milliseconds. The rows are safe. */
const WIND_DOWN_TIMEOUT = 3000;
const FIRST_PAUSE = 5;
const LONGEST_PAUSE = 100;

/** Drives the relay until the rows that this app has written are done: for `drain()` and the shutdown. */
export class Draining {
  /** Whether the table may have a row of this app's. If not, a shutdown need not ask it. */
  mayHaveOwnRows = false;
  private isShuttingDown = false;

  constructor(
    private readonly context: RelayContext,
    private readonly relay: Relay,
    private readonly active: ActiveJobs,
  ) {}

  /** Runs the due rows, and waits for this app's own rows wherever they run, and for their back-offs. */
  async drain(): Promise<void> {
    let unblockedAt = performance.now();
    let pause = FIRST_PAUSE;
    while (!this.isShuttingDown) {
      let result = await this.startDueRows();
      if (result === 'ok' && this.isQuiet) {
        let hasUnfinishedRows = false;
        result = await this.relay.asGuest(async () => {
          const { queries, appId } = this.context;
          hasUnfinishedRows = this.mayHaveOwnRows && (await queries.hasUnfinishedRows(appId));
        });
        if (result === 'ok' && !hasUnfinishedRows && this.isQuiet) return;
      }

      // A job's own transaction ends by itself, but the caller's would not.
      if (result !== 'blocked' || this.active.size > 0) unblockedAt = performance.now();
      if (performance.now() - unblockedAt > TRANSACTION_PATIENCE) return this.giveUp();
      if (this.active.size > 0 || (result === 'ok' && !this.relay.isIdle)) {
        const jobsEnded = Promise.all([this.active.whenEmpty(), this.relay.whenJobsEnd()]);
        await settlesWithin(jobsEnded, LONGEST_PAUSE);
      } else {
        await sleep(pause);
        pause = Math.min(2 * pause, LONGEST_PAUSE);
      }
    }
  }

  /** Returns when this app's due rows are done, or when there are jobs for the caller to wait for. */
  async windDown(): Promise<void> {
    const { relay } = this;
    this.isShuttingDown = true;
    if (relay.claims === 'all') relay.claims = 'own';
    relay.loop.stopTimers();
    // A job that the shutdown has just ended takes a moment to say so.
    await nextTurn();
    // A pass that began before the shutdown may yet start jobs, which are to be waited for.
    await settlesWithin(relay.loop.whenIdle(), WIND_DOWN_TIMEOUT);
    // The database may be closed by a later phase, so it is asked only if there is a reason.
    if (!this.mayHaveOwnRows && !relay.hasRows) return;
    const deadline = performance.now() + WIND_DOWN_TIMEOUT;
    await settlesWithin(this.runOwnRows(deadline), WIND_DOWN_TIMEOUT);
    if (this.active.size === 0) this.mayHaveOwnRows = false;
  }

  private async runOwnRows(deadline: number): Promise<void> {
    while (performance.now() < deadline) {
      const result = await this.startDueRows();
      if (result === 'failed' || this.relay.isIdle || this.active.size > 0) return;
      await (result === 'blocked' ? sleep(FIRST_PAUSE) : this.relay.whenJobsEnd());
    }
  }

  private get isQuiet(): boolean {
    return this.relay.isIdle && this.active.size === 0;
  }

  private async startDueRows(): Promise<PassResult> {
    const { relay } = this;
    const isWorthSkipping = this.mayHaveOwnRows && relay.claims !== 'none';
    const skipped = isWorthSkipping ? await relay.asGuest(() => this.skipDebounceWaits()) : 'ok';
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
