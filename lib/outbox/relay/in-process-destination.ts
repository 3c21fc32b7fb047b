import { DEFAULT_QUEUE, type OutboxDeps } from '../../jobs/job-queue.js';
import { namesOf } from '../../jobs/worker/active-jobs.js';
import { HooksError } from '../../support/errors.js';
import { quoted } from '../../support/text.js';
import { SUSPECT_AFTER } from '../table/claim.js';
import { failureText } from '../table/row-format.js';
import type { Capacity } from '../table/transitions.js';
import { Load, type ClaimedJob, type Destination } from './destination.js';
import type { Outcome } from './outcomes.js';

const FAIL_AFTER_CRASHES = 5;

/** Makes one attempt at each job. Whatever the job has to wait for, it waits for in the table. */
export class InProcessDestination implements Destination {
  readonly queues: readonly string[];
  private readonly loads = new Map<string, Load>();
  private hasSuspect = false;

  constructor(private readonly deps: OutboxDeps) {
    for (const [queue, slots] of deps.concurrency) this.loads.set(queue, new Load(slots));
    this.queues = [...this.loads.keys()];
  }

  queueFor(name: string | undefined): string {
    return name !== undefined && this.loads.has(name) ? name : DEFAULT_QUEUE;
  }

  capacity(queue: string): Capacity | undefined {
    const { free } = this.loads.get(queue)!;
    if (!free) return undefined;
    const actions = this.deps
      .deferredActions()
      .filter(({ options }) => this.queueFor(options.queue) === queue)
      .map(({ name }) => name);
    return { ...free, actions, suspects: this.hasSuspect ? 0 : 1 };
  }

  async send(queue: string, claimed: ClaimedJob): Promise<Outcome> {
    const { job, crashes } = claimed;
    const delay = (job.dueAt ?? 0) - Date.now();
    if (delay > 0) return { transition: 'release', wait: delay };
    if (crashes >= FAIL_AFTER_CRASHES) {
      const error = keepsCrashing(job.action, crashes);
      this.deps.worker.reportUnrun(namesOf(job), error);
      return { transition: 'fail', failure: failureText(error) };
    }
    const isSuspect = crashes >= SUSPECT_AFTER;
    if (isSuspect) this.hasSuspect = true;
    const outcome = await this.loads.get(queue)!.during(job, () => this.attempt(claimed));
    if (isSuspect) this.hasSuspect = false;
    return outcome;
  }

  private async attempt({ job, lease, attemptsMade }: ClaimedJob): Promise<Outcome> {
    const { worker } = this.deps;
    const { id, queue, attempts = 1 } = job;
    const attempt = attemptsMade + 1;
    // After an abort, `during` gives `aborted` whatever the job has come to.
    let hasSucceeded = false;
    const failed = await worker.active.during(namesOf(job), async (active) => {
      lease.onLoss = (reason) => active.abort(reason);
      const failure = await worker.perform(job.data, { id, queue, attempt, attempts, active });
      hasSucceeded = !failure;
      return failure;
    });

    // A job that has done its work is not run again, even if it was aborted meanwhile.
    if (hasSucceeded || !failed) return { transition: 'finish' };
    if (lease.state === 'lost') return { transition: 'expire' };
    if (failed === 'aborted') return { transition: 'release', wait: 0 };
    if (!failed.retry) return { transition: 'fail', failure: failureText(failed.error) };
    const wait = failed.pause ?? worker.delayAfter(job.action, attempt);
    return { transition: 'reschedule', wait, attemptsMade: attempt };
  }
}

function keepsCrashing(action: string, crashes: number): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `The process has died ${crashes} times during a job of ${quoted(action)}, or has lost its ` +
      'lease, so the job is not run again. Mend the action, then retry the job.',
  );
}
