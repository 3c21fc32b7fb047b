import type { JobOutcome } from '../../jobs/worker/job-outcome.js';
import type { RunningJob } from '../../jobs/worker/job-worker.js';
import { HooksError } from '../../support/errors.js';
import { errorMessage, printable } from '../../support/text.js';

/** Every supported BullMQ says it in these words. Only the later ones also have an event for it. */
const LOCK_IS_GONE = /^could not renew lock for job (.+)$/s;

/** The attempts of one worker. Once Redis says that a job's lock is gone, its attempt is aborted. */
export class RunningJobs {
  private readonly byId = new Map<string, RunningJob>();

  /** Gives `lost` for a job that was aborted because it is no longer this attempt's to put back. */
  async outcomeOf(id: string, running: RunningJob): Promise<JobOutcome | 'lost'> {
    // A stalled job may come back to the worker that still runs it.
    this.abort(id);
    this.byId.set(id, running);
    const outcome = await running.outcome;
    const current = this.byId.get(id);
    if (current === running) {
      this.byId.delete(id);
      return outcome;
    }
    // BullMQ renews locks by the job's id, and would stop that for the newer attempt too.
    if (current) await current.outcome;
    return outcome.kind === 'released' ? 'lost' : outcome;
  }

  /** Listens to the worker's `error` event. */
  onError(error: unknown): void {
    const id = LOCK_IS_GONE.exec(errorMessage(error))?.[1];
    if (id !== undefined) this.abort(id);
  }

  private abort(id: string): void {
    const running = this.byId.get(id);
    if (!running) return;
    this.byId.delete(id);
    running.abort(
      new HooksError(
        'HOOKS_ABANDONED',
        `Job ${printable(id)} has lost its lock in Redis, so another worker may be running it. Do ` +
          'not block the event loop, or raise `workerOptions.lockDuration`.',
      ),
    );
  }
}
