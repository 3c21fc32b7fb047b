import type { ShutdownTime } from '../../../jobs/job-queue.js';
import type { ActiveJobs } from '../../../jobs/worker/active-jobs.js';
import type { HooksLogger } from '../../../nest/hooks.logger.js';
import { settlesWithin } from '../../../support/eventual.js';
import { nextTurn, sleep } from '../../../support/timers.js';
import type { PassResult } from '../database-calls.js';
import type { Relay } from '../relay.js';
import type { OwnWork } from './own-work.js';

/** How long one step waits for the database, in milliseconds. The rows are safe. */
const STEP_TIMEOUT = 3000;
/** The same, once a step has timed out. A shutdown has several phases, and each would wait anew. */
const STEP_RETRY_TIMEOUT = 100;
const PAUSE_IF_BLOCKED = 5;
const PAUSE_IF_GIVING_WAY = 100;

/** Starts this app's due rows at its shutdown, step by step. Between the steps, the caller waits for the jobs. */
export class Shutdown {
  private stepTimeout = STEP_TIMEOUT;

  constructor(
    private readonly logger: HooksLogger,
    private readonly relay: Relay,
    private readonly own: OwnWork,
    private readonly active: ActiveJobs,
  ) {}

  /** Says whether another step is needed. */
  async step(time: ShutdownTime): Promise<boolean> {
    const { relay, stepTimeout } = this;
    relay.windDown(time);
    // A job that the shutdown has just ended takes a moment to say so.
    await nextTurn();
    const { startedJobs } = relay;
    const starting = this.startOwnRows(performance.now() + stepTimeout);
    const result = (await settlesWithin(starting, stepTimeout)) ? await starting : 'blocked';

    if (result === 'ok' && (!relay.isIdle || relay.expectsRows)) {
      // Its rows give way to another app's jobs, or are being committed. So the caller has no job to wait for.
      const isGivingWay = relay.startedJobs === startedJobs && this.active.size === 0;
      if (isGivingWay) await sleep(PAUSE_IF_GIVING_WAY);
      return true;
    }
    this.own.leaveRows();
    if (result === 'blocked') this.giveUp();
    return false;
  }

  private async startOwnRows(deadline: number): Promise<PassResult | 'nothing to do'> {
    const { relay, own } = this;
    // A claim that began before the shutdown may yet start jobs, which are to be waited for.
    await relay.whenClaimed();
    // The database may be closed by a later phase, so it is asked only if there is a reason.
    if (!own.mayHaveRows && !relay.hasRows && !relay.expectsRows) return 'nothing to do';
    let result = await own.startDueRows();
    while (result === 'blocked' && performance.now() < deadline) {
      await sleep(PAUSE_IF_BLOCKED);
      result = await own.startDueRows();
    }
    // Jobs on their way to a back end are not active, so the caller would not wait for them.
    if (this.active.size === 0) await relay.whenJobsEnd();
    return result;
  }

  private giveUp(): void {
    this.stepTimeout = STEP_RETRY_TIMEOUT;
    this.logger.once(
      'warn',
      'The shutdown has stopped waiting for the outbox, which has no answer from its database. ' +
        'Its rows stay in the table, for the next app.',
    );
  }
}
