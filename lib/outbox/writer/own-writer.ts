import { decidingUnit } from '../../effects/unit-of-work.js';
import type { QueuedJob, StoredJobs } from '../../jobs/job-queue.js';
import { ormOf } from '../../orms/orm.js';
import type { DeferredActions } from '../../runner/deps.js';
import { isInAbortedTransaction } from '../../support/driver-errors.js';
import { HooksError } from '../../support/errors.js';
import { leftRunning, runOf } from '../../transactions/errors.js';
import { notCommitted } from '../../transactions/not-committed.js';
import type { Participant } from '../../transactions/scope.js';
import type { Transaction } from '../../transactions/transaction.js';
import type { Reservation } from '../table/new-rows.js';
import { idsOf, type Session } from '../table/session.js';
import { warnIfNoSavepoint } from './no-savepoint.js';
import { explainWriteError } from './write-errors.js';
import { WriteQueue } from './write-queue.js';
import type { WriterContext } from './writer-context.js';

/** Writes in a transaction that `hooks.transaction` has opened. */
export class OwnWriter {
  private readonly queues = new WeakMap<Transaction, WriteQueue>();
  /** A `query` that was written by hand has to show once that it uses its third argument. */
  private reachesTransactions: boolean;

  constructor(private readonly context: WriterContext) {
    this.reachesTransactions = ormOf(context.database.options) !== undefined;
  }

  /** If it rejects, the run fails. */
  async write(
    jobs: readonly QueuedJob[],
    run: DeferredActions,
    participant: Participant,
  ): Promise<StoredJobs> {
    const { context } = this;
    await this.queueOf(participant.scope.transaction).add(participant, jobs);
    return {
      handOff: async () => context.onWritten(jobs, { isCommitted: true }),
      takeBack: async () => {
        await this.takeBack(jobs, run, participant);
        // If only the answer to `COMMIT` was lost, the rows are there, and they run.
        context.onWritten(jobs);
      },
    };
  }

  private queueOf(transaction: Transaction): WriteQueue {
    let queue = this.queues.get(transaction);
    if (!queue) {
      let writes = 0;
      queue = new WriteQueue(async (run, jobs) => {
        if (run.scope.state !== 'open') throw leftRunning(runOf(run.hookName));
        // Only the first rows, since later ones would start ahead of them.
        const reservation = writes++ === 0 ? this.reserve(transaction, jobs) : undefined;
        await run.scope.holdOpenFor(this.insert(run, jobs, reservation));
      });
      this.queues.set(transaction, queue);
    }
    return queue;
  }

  private reserve(transaction: Transaction, jobs: readonly QueuedJob[]): Reservation | undefined {
    // Nothing tells when a foreign one ends.
    const reservation = transaction.origin.kind === 'own' ? this.context.reserve(jobs) : undefined;
    if (!reservation) return undefined;
    transaction.observer = {
      beforeCommit: (handle) =>
        reservation.confirm() ? undefined : this.unreserve(handle, jobs, reservation),
      onEnd: reservation.end,
    };
    return reservation;
  }

  private async unreserve(
    handle: unknown,
    jobs: readonly QueuedJob[],
    reservation: Reservation,
  ): Promise<void> {
    const { database, transitions } = this.context;
    try {
      await transitions.inserts.unreserve(database.session(handle), idsOf(jobs), reservation);
    } catch (error) {
      throw isInAbortedTransaction(error) ? notCommitted() : error;
    }
  }

  private async insert(
    { handle, scope }: Participant,
    jobs: readonly QueuedJob[],
    reservation: Reservation | undefined,
  ): Promise<void> {
    const { database, setUp, transitions, appId, waitOf } = this.context;
    const session = database.session(handle);
    try {
      if (!setUp.isDone) await setUp.checkBriefly();
      if (await this.isOpen(scope.transaction, session)) {
        this.reachesTransactions = true;
        return await transitions.inserts.insert(session, {
          jobs,
          writer: appId,
          waitOf,
          reservation,
        });
      }
    } catch (error) {
      if (!isInAbortedTransaction(error)) throw explainWriteError(this.context, error);
      throw notCommitted();
    }
    throw this.reachesTransactions ? notCommitted() : notReached();
  }

  /**
   * Deletes the rows of a run that has failed in a transaction that goes on. Rows in a transaction or a
   * savepoint that was rolled back are gone already. Never rejects.
   */
  private async takeBack(
    jobs: readonly QueuedJob[],
    run: DeferredActions,
    { scope }: Participant,
  ): Promise<void> {
    const { holder, transaction } = scope;
    const unit = decidingUnit(run.unit);
    if (!holder || (unit?.outcome && unit.isTransaction)) return;
    const { database, transitions } = this.context;
    const session = database.session(holder.handle);
    const ids = jobs.map(({ id }) => id);
    await holder.betweenSavepoints(async () => {
      try {
        if (!(await this.isOpen(transaction, session))) return;
        const deleted = await transitions.inserts.takeBack(session, ids);
        if (deleted > 0) warnIfNoSavepoint(run, this.context.logger);
      } catch (error) {
        // The jobs of a failed run must not be committed. An aborted transaction will not be.
        if (!isInAbortedTransaction(error)) transaction.fail(error);
      }
    });
  }

  /**
   * The work may have hidden the end of its transaction. PostgreSQL refuses every statement after
   * an error, and an adapter knows of a rollback. Elsewhere a statement would commit by itself.
   */
  private async isOpen({ origin }: Transaction, session: Session): Promise<boolean> {
    if (origin.kind === 'own' && origin.opened.hasEnded?.()) return false;
    const { database } = this.context;
    if (database.options.dialect === 'postgres' && ormOf(database.options)) return true;
    return database.isInTransaction(session);
  }
}

function notReached(): HooksError {
  return new HooksError(
    'HOOKS_NO_TRANSACTION',
    "The outbox's `query` does not reach the transaction of `hooks.transaction`, or that has ended " +
      'early. It must send each statement through its third argument, if it gets one.',
  );
}
