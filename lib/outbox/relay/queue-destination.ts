import { DEFAULT_QUEUE, type JobQueue, type OutboxDeps } from '../../jobs/job-queue.js';
import { namesOf } from '../../jobs/worker/active-jobs.js';
import { HooksError } from '../../support/errors.js';
import { failureText } from '../table/row-format.js';
import { BATCH } from '../table/sql.js';
import type { Capacity } from '../table/transitions.js';
import { Load, type ClaimedJob, type Destination } from './destination.js';
import type { FaultLog } from './fault-log.js';
import type { Outcome } from './outcomes.js';

/** Forwards jobs to a durable back end, which does their waiting, running and retrying. */
export class QueueDestination implements Destination {
  /** The back end has the slots, so here all jobs go the same way. */
  readonly queues = [DEFAULT_QUEUE];
  private readonly load = new Load(BATCH);
  private pausedUntil = -Infinity;

  constructor(
    private readonly backend: JobQueue,
    private readonly deps: OutboxDeps,
    private readonly faults: FaultLog,
    private readonly pauseAfterOutage: number,
  ) {}

  queueFor(): string {
    return DEFAULT_QUEUE;
  }

  capacity(): Capacity | undefined {
    const { free } = this.load;
    const isAvailable = this.backend.isReady !== false && performance.now() >= this.pausedUntil;
    if (!free || !isAvailable) return undefined;
    const actions = this.deps.deferredActions().map(({ name }) => name);
    // No job runs here, so none can be the cause of a crash.
    return { ...free, actions, suspects: free.slots };
  }

  async send(_queue: string, { job }: ClaimedJob): Promise<Outcome> {
    try {
      await this.load.during(job, () => this.backend.add(job));
      this.faults.recovered();
      return { transition: 'finish' };
    } catch (error) {
      if (error instanceof HooksError && error.code === 'HOOKS_QUEUE_UNAVAILABLE') {
        this.faults.failed(error);
        this.pausedUntil = performance.now() + this.pauseAfterOutage;
        return { transition: 'release', wait: 0 };
      }
      this.deps.worker.reportUnrun(namesOf(job), error);
      return { transition: 'fail', failure: failureText(error) };
    }
  }
}
