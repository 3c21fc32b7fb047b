import type { JobQueue } from '../../../jobs/job-queue.js';
import { namesOf } from '../../../jobs/worker/active-jobs.js';
import type { JobWorker } from '../../../jobs/worker/job-worker.js';
import { HooksError } from '../../../support/errors.js';
import { failureText } from '../../table/row-format.js';
import { FaultLog } from '../fault-log.js';
import { FINISH, RELEASE, type Outcome } from '../outcomes.js';
import type { RelayContext } from '../relay-context.js';
import type { ClaimedJob, Destination } from './destination.js';

/** Forwards jobs to a durable back end, which does their waiting, running and retrying. */
export class BackEndDestination implements Destination {
  readonly runsJobs = false;
  private readonly faults: FaultLog;
  private pausedUntil = -Infinity;

  constructor(
    private readonly context: RelayContext,
    private readonly backend: JobQueue,
    private readonly worker: JobWorker,
  ) {
    this.faults = new FaultLog(context.logger);
  }

  get isAvailable(): boolean {
    return this.backend.isReady !== false && performance.now() >= this.pausedUntil;
  }

  async send({ job }: ClaimedJob): Promise<Outcome> {
    try {
      await this.backend.add(job);
      this.faults.recovered();
      return FINISH;
    } catch (error) {
      if (error instanceof HooksError && error.code === 'HOOKS_QUEUE_UNAVAILABLE') {
        this.faults.failed(error);
        this.pausedUntil = performance.now() + this.context.pollInterval;
        return RELEASE;
      }
      this.worker.reportUnrun(namesOf(job), error);
      return { transition: 'fail', error: failureText(error) };
    }
  }
}
