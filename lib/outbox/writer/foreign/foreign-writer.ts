import { outermostOf, type UnitOfWork } from '../../../effects/unit-of-work.js';
import type { QueuedJob, StoredJobs } from '../../../jobs/job-queue.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { HooksError } from '../../../support/errors.js';
import type { Failure } from '../../../support/eventual.js';
import { Turns } from '../../../support/turns.js';
import type { NewRows } from '../../table/new-rows.js';
import type { TransactionCheck } from '../../table/probes/probe.js';
import { explainWriteError, wrapWriteError } from '../write-errors.js';
import type { WriterContext } from '../writer-context.js';
import {
  CallerTransactions,
  missOf,
  type CallerTransaction,
  type Miss,
  type Reachable,
} from './caller-transaction.js';
import { warnIfKeptWaiting } from './lockouts.js';
import { MissedTransactions } from './missed-transaction.js';
import { mayBeTakenBack, takeBack } from './take-back.js';

/** How long a write outside any transaction waits for the app's one connection, in milliseconds. */
const LATE_WRITE_TIMEOUT = 30_000;

/** What came of writing in the caller's transaction. */
type WriteResult =
  | { readonly kind: 'written'; readonly check: TransactionCheck | undefined }
  | { readonly kind: 'missed'; readonly miss: Miss }
  /** The database could not even say whether there is a transaction. */
  | { readonly kind: 'unknown'; readonly error: unknown };

/** Writes in a transaction that something else has opened, or else once the caller's work has succeeded. */
export class ForeignWriter {
  private readonly transactions: CallerTransactions;
  private readonly missed: MissedTransactions;
  /** The writes after each unit's end take turns, so that `seq` keeps their order. */
  private readonly lateWrites = new WeakMap<UnitOfWork, Turns>();

  constructor(private readonly context: WriterContext) {
    this.transactions = new CallerTransactions(context.database, context.setUp);
    this.missed = new MissedTransactions(context.database.options, context.logger);
  }

  /** Under `requireTransaction`, fails a run that has no transaction, before it does any more. */
  async checkAhead(run: DeferredActions): Promise<void> {
    const caller = await this.transactions.of(run);
    const isOpen = await this.watch(run, caller, this.transactions.isOpen(caller)).catch(
      (error: unknown) => {
        if (hasEnded(caller, error)) return this.missed.handle(run, 'ended');
        throw explainWriteError(this.context, error);
      },
    );
    if (!isOpen) this.missed.handle(run, missOf(caller));
  }

  /** If the database cannot say, the answer is no. */
  async isInTransaction(run: DeferredActions): Promise<boolean> {
    const caller = await this.transactions.of(run);
    return this.watch(run, caller, this.transactions.isOpen(caller)).catch(() => false);
  }

  /** If it rejects, the run fails. */
  async write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs> {
    const { appId, waitOf } = this.context;
    const rows: NewRows = { jobs, writer: appId, waitOf };
    const caller = await this.transactions.of(run);
    if (caller.kind === 'missed') return this.writeLater(rows, run, caller.miss);

    const writing = this.watch(run, caller, this.writeInTransaction(rows, run, caller));
    const result = await writing.catch((error: unknown): WriteResult => {
      // An ORM may end its transaction for a deadlock, whose error a retry loop has to see.
      const isConflict = this.context.database.dialect.isConflict(error);
      if (!isConflict && hasEnded(caller, error)) return { kind: 'missed', miss: 'ended' };
      throw explainWriteError(this.context, error);
    });
    if (result.kind === 'missed') return this.writeLater(rows, run, result.miss);
    if (result.kind === 'unknown') {
      const error = explainWriteError(this.context, result.error);
      if (this.missed.expectsTransaction(run, missOf(caller))) throw error;
      return { handOff: () => Promise.reject(error) };
    }

    this.transactions.noteJoined(run, caller);
    const { check } = result;
    return {
      handOff: async () => {
        this.missed.warnIfStillOpen(run, caller);
        this.context.onWritten(jobs);
      },
      takeBack: async () => {
        this.missed.warnIfStillOpen(run, caller);
        const ids = jobs.map(({ id }) => id);
        if (check) await takeBack(this.context, { ids, run, caller, check });
        // Rows that are committed run, whatever has failed since.
        this.context.onWritten(jobs);
      },
    };
  }

  /** It rejects only if there is a transaction, or was one. */
  private async writeInTransaction(
    rows: NewRows,
    run: DeferredActions,
    caller: Reachable,
  ): Promise<WriteResult> {
    const { database, setUp, transitions } = this.context;
    const { session } = caller;
    const missed: WriteResult = { kind: 'missed', miss: missOf(caller) };
    let failure: Failure | undefined;
    try {
      if (!setUp.isDone) await setUp.checkBriefly();
      const guarded = await transitions.inserts.insertIfInTransaction(session, rows);
      if (guarded?.kind === 'written') return guarded;
      // Without a handle, `query` may have picked a tenant's database, and no transaction at all.
      if (guarded?.kind === 'otherDatabase' && run.transaction !== undefined) {
        return { kind: 'missed', miss: 'otherDatabase' };
      }
      if (guarded) return missed;
    } catch (error) {
      failure = { error };
    }

    try {
      if (!(await database.isInTransaction(session))) return missed;
    } catch (error) {
      if (hasEnded(caller, error)) throw failure ? failure.error : error;
      return { kind: 'unknown', error: failure ? failure.error : error };
    }
    if (failure) throw failure.error;
    if (!caller.orm && this.transactions.isBesideAnother(run)) return missed;
    await transitions.inserts.insert(session, rows);
    const check = mayBeTakenBack(run) ? await database.probe.markTransaction(session) : undefined;
    return { kind: 'written', check };
  }

  /** A transaction that the adapter knows has its connection, and so waits for none. */
  private watch<T>(run: DeferredActions, caller: CallerTransaction, work: Promise<T>): Promise<T> {
    if (caller.kind === 'missed' || caller.orm) return work;
    return warnIfKeptWaiting(work, run, this.context.logger);
  }

  /** Throws if the run must not go on without a transaction. */
  private writeLater(rows: NewRows, run: DeferredActions, miss: Miss): StoredJobs {
    this.missed.handle(run, miss);
    const { logger } = this.context;
    return { handOff: () => warnIfKeptWaiting(this.writeInOrder(rows, run.unit), run, logger) };
  }

  private writeInOrder(rows: NewRows, unit: UnitOfWork | undefined): Promise<void> {
    const outermost = outermostOf(unit);
    if (!outermost) return this.writeAlone(rows);
    const turns = this.lateWrites.get(outermost) ?? new Turns();
    this.lateWrites.set(outermost, turns);
    return turns.take(() => this.writeAlone(rows));
  }

  /** Writes outside any transaction, and so never through a handle that may be another's by now. */
  private async writeAlone(rows: NewRows): Promise<void> {
    const { database, setUp, transitions } = this.context;
    try {
      await database.detached(async () => {
        if (!setUp.isDone) await setUp.checkBriefly();
        await transitions.inserts.insertAlone(rows, LATE_WRITE_TIMEOUT);
      });
    } catch (error) {
      throw wrapWriteError(this.context, error);
    }
    this.context.onWritten(rows.jobs);
  }
}

/** Whether a statement has failed because its transaction is over. Some ORMs say so only then. */
function hasEnded(caller: CallerTransaction, error: unknown): boolean {
  if (error instanceof HooksError && error.code === 'HOOKS_NO_TRANSACTION') return true;
  return caller.kind !== 'missed' && caller.orm?.state() === 'ended';
}
