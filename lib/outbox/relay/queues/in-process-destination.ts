import { namesOf } from '../../../jobs/worker/active-jobs.js';
import type { JobWorker } from '../../../jobs/worker/job-worker.js';
import { HooksError } from '../../../support/errors.js';
import { quoted } from '../../../support/text.js';
import { LAST_TRY_AFTER } from '../../table/claim.js';
import { failureText } from '../../table/row-format.js';
import type { Lease } from '../lease.js';
import type { Leases } from '../leases.js';
import { FINISH, LEAVE, RELEASE, type Outcome } from '../outcomes.js';
import type { RelayContext } from '../relay-context.js';
import type { ClaimedJob, Destination } from './destination.js';

/** Makes one attempt at each job. Whatever the job has to wait for, it waits for in the table. */
export class InProcessDestination implements Destination {
  readonly runsJobs = true;
  readonly isAvailable = true;

  constructor(
    private readonly context: RelayContext,
    private readonly leases: Leases,
    private readonly worker: JobWorker,
  ) {}

  async send({ job, lease, attemptsMade }: ClaimedJob): Promise<Outcome> {
    // The row was written for BullMQ, which would have done the waiting.
    const delay = job.dueAt === undefined ? 0 : job.dueAt - Date.now();
    if (delay > 0) return { transition: 'snooze', wait: delay };
    if (lease.crashes > LAST_TRY_AFTER) {
      const error = keepsCrashing(job.action, lease.crashes);
      this.worker.reportUnrun(namesOf(job), error);
      return { transition: 'fail', error: failureText(error) };
    }

    const { id, queue, attempts = 1 } = job;
    const attempt = attemptsMade + 1;
    // If so, only its transaction may delete the row. That may be a savepoint of one that then fails.
    let hasOwnDeletion = false;
    let loss: HooksError | undefined;
    const beforeCommit = async (transaction: unknown): Promise<void> => {
      hasOwnDeletion = true;
      if (await this.finishIn(transaction, lease)) return;
      this.leases.takenOver(lease);
      // The reason of an abort is not reported as the job's error.
      throw loss;
    };
    const running = this.worker.start(job.data, { id, queue, attempt, attempts, beforeCommit });
    // V8 makes a function that is written into an assignment in its old heap, where it keeps the job alive.
    const abort = (reason: HooksError): void => running.abort((loss = reason));
    lease.onLoss = abort;
    const outcome = await running.outcome;

    switch (outcome.kind) {
      case 'done':
        return hasOwnDeletion ? LEAVE : FINISH;
      case 'released':
        return lease.state === 'lost' ? LEAVE : RELEASE;
      case 'snooze':
        return { transition: 'snooze', wait: outcome.wait };
      case 'retry': {
        const error = failureText(outcome.error);
        return { transition: 'reschedule', wait: outcome.wait, attemptsMade: attempt, error };
      }
      case 'failed':
        return { transition: 'fail', error: failureText(outcome.error) };
    }
  }

  /**
   * Deletes the row of a transactional job with what the job has written. Of all the attempts that
   * ever run, only one can commit that. It says no if the row is no longer this app's.
   */
  private async finishIn(transaction: unknown, lease: Lease): Promise<boolean> {
    const { database, transitions } = this.context;
    const session = database.session(transaction);
    // Otherwise the deletion would commit by itself, without the job's writes.
    if (!(await database.isInTransaction(session))) throw transactionHasEnded(lease.action);
    return transitions.finishIn(session, lease);
  }
}

function keepsCrashing(action: string, crashes: number): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `The process has died ${crashes} times during a job of ${quoted(action)}, or has lost its ` +
      'lease, so the job is not run again. Mend the action, then retry the job.',
  );
}

function transactionHasEnded(action: string): HooksError {
  return new HooksError(
    'HOOKS_NOT_COMMITTED',
    `The transaction of a job of ${quoted(action)} has ended before the job did. Let the action throw ` +
      "the errors of its statements, and make sure that the outbox's `query` uses its third argument.",
  );
}
