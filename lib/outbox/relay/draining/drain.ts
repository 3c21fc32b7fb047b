import type { ActiveJobs } from '../../../jobs/worker/active-jobs.js';
import { settlesWithin } from '../../../support/eventual.js';
import { sleep } from '../../../support/timers.js';
import { TRANSACTION_TIMEOUT } from '../../table/database.js';
import type { PassResult } from '../database-calls.js';
import type { RelayContext } from '../relay-context.js';
import type { Relay } from '../relay.js';
import type { OwnWork } from './own-work.js';

const FIRST_PAUSE = 5;
const LONGEST_PAUSE = 100;

/** What `drain()` waits for next. `ownRows` are in a back-off or in another app. */
type Wait = 'nothing' | 'jobs' | 'ownRows' | Exclude<PassResult, 'ok'>;

/** Runs the due rows, and waits for this app's own rows wherever they run, and for their back-offs. */
export class Drain {
  private isCancelled = false;

  constructor(
    private readonly context: RelayContext,
    private readonly relay: Relay,
    private readonly own: OwnWork,
    private readonly active: ActiveJobs,
  ) {}

  async run(): Promise<void> {
    const { relay, active } = this;
    let unblockedAt = performance.now();
    let pause = FIRST_PAUSE;
    while (!this.isCancelled) {
      const wait = await this.step();
      if (wait === 'nothing') return;
      if (wait !== 'blocked') unblockedAt = performance.now();
      if (performance.now() - unblockedAt > TRANSACTION_TIMEOUT) return this.giveUp();

      if (wait === 'jobs') {
        await settlesWithin(Promise.all([active.whenEmpty(), relay.whenJobsEnd()]), LONGEST_PAUSE);
      } else {
        await sleep(pause);
        pause = Math.min(2 * pause, LONGEST_PAUSE);
      }
    }
  }

  /** The shutdown takes over. */
  cancel(): void {
    this.isCancelled = true;
  }

  private async step(): Promise<Wait> {
    const { context, relay, own, active } = this;
    const started = await own.startDueRows();
    const result = started === 'ok' && this.isQuiet ? await own.check() : started;
    // A job's own transaction ends by itself, but the caller's would not.
    if (active.size > 0) return 'jobs';
    if (result === 'blocked' || result === 'failed') return result;
    if (!relay.isIdle) return 'jobs';
    if (result === 'finished') return 'nothing';
    // A key may have nobody else to free it: an app that has not started does not poll.
    if (relay.routes().some(({ isOrdered }) => isOrdered)) context.ordering.startSweep();
    return 'ownRows';
  }

  private get isQuiet(): boolean {
    return this.relay.isIdle && this.active.size === 0;
  }

  private giveUp(): void {
    this.context.logger.once(
      'warn',
      '`drain()` gave up on a transaction that keeps the outbox waiting. Call it after the commit.',
    );
  }
}
