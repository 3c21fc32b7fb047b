import { outermostOf, type UnitOfWork } from '../../../effects/unit-of-work.js';
import type { QueuedJob, StoredJobs } from '../../../jobs/job-queue.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { ignore, type Failure } from '../../../support/eventual.js';
import type { TransactionCheck } from '../../table/dialects/dialect.js';
import type { NewRows } from '../../table/new-rows.js';
import { explainWriteError, wrapWriteError } from '../write-errors.js';
import type { WriterContext } from '../writer-context.js';
import { CallerTransactions, type CallerTransaction } from './caller-transaction.js';
import { MissedTransactions } from './missed-transaction.js';
import { mayBeTakenBack, takeBack } from './take-back.js';

/** How long a write outside any transaction waits for the app's one connection, in milliseconds. */
const LATE_WRITE_TIMEOUT = 30_000;

/** What came of writing in the caller's transaction. */
type WriteResult =
  | { readonly kind: 'written'; readonly isStillOpen: TransactionCheck | undefined }
  | { readonly kind: 'noTransaction' }
  /** The database could not even say whether there is a transaction. */
  | { readonly kind: 'unknown'; readonly error: unknown };

/** Writes in a transaction that something else has opened, or else once the caller's work has succeeded. */
export class ForeignWriter {
  private readonly transactions: CallerTransactions;
  private readonly missed: MissedTransactions;
  /** The latest write after each unit's end. The next one follows it, so that `seq` keeps their order. */
  private readonly lateWrites = new WeakMap<UnitOfWork, Promise<unknown>>();

  constructor(private readonly context: WriterContext) {
    this.transactions = new CallerTransactions(context.database, context.setUp);
    this.missed = new MissedTransactions(context.database.options, context.logger);
  }

  /** Under `requireTransaction`, fails a run that has no transaction, before it does any more. */
  async checkAhead(run: DeferredActions): Promise<void> {
    const caller = await this.transactions.of(run);
    const isInTransaction = await this.transactions.isOpen(caller).catch((error: unknown) => {
      throw explainWriteError(this.context, error);
    });
    if (!isInTransaction) this.missed.handle(run, caller);
  }

  /** If the database cannot say, the answer is no. */
  async isInTransaction(run: DeferredActions): Promise<boolean> {
    const caller = await this.transactions.of(run);
    return this.transactions.isOpen(caller).catch(() => false);
  }

  /** If it rejects, the run fails. */
  async write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs> {
    const { appId, waitOf } = this.context;
    const rows: NewRows = { jobs, writer: appId, waitOf };
    const caller = await this.transactions.of(run);
    const result = await this.writeInTransaction(rows, run, caller).catch((error: unknown) => {
      throw explainWriteError(this.context, error);
    });

    if (result.kind === 'noTransaction') {
      this.missed.handle(run, caller);
      return { handOff: () => this.writeInOrder(rows, run.unit) };
    }
    if (result.kind === 'unknown') {
      const error = explainWriteError(this.context, result.error);
      if (this.missed.expectsTransaction(run, caller)) throw error;
      return { handOff: () => Promise.reject(error) };
    }
    this.transactions.noteJoined(run, caller);
    const ids = jobs.map(({ id }) => id);
    return {
      handOff: async () => {
        this.missed.warnIfStillOpen(run, caller);
        this.context.onWritten(jobs);
      },
      takeBack: async () => {
        this.missed.warnIfStillOpen(run, caller);
        const { isStillOpen } = result;
        if (isStillOpen) await takeBack(this.context, { ids, run, caller, isStillOpen });
        // Rows that are committed run, whatever has failed since.
        this.context.onWritten(jobs);
      },
    };
  }

  /** It rejects only if there is a transaction. */
  private async writeInTransaction(
    rows: NewRows,
    run: DeferredActions,
    { session }: CallerTransaction,
  ): Promise<WriteResult> {
    const { database, setUp, transitions } = this.context;
    const { dialect } = database;
    if (!session) return { kind: 'noTransaction' };
    let failure: Failure | undefined;
    try {
      if (!setUp.isDone) await setUp.checkBriefly();
      if (dialect.singleStatements) {
        const isStillOpen = await transitions.inserts.insertInTransaction(session, rows);
        return isStillOpen ? { kind: 'written', isStillOpen } : { kind: 'noTransaction' };
      }
    } catch (error) {
      failure = { error };
    }

    try {
      if (!(await dialect.isInTransaction(session))) return { kind: 'noTransaction' };
    } catch (error) {
      return { kind: 'unknown', error: failure ? failure.error : error };
    }
    if (failure) throw failure.error;
    await transitions.inserts.insert(session, rows);
    const isStillOpen = mayBeTakenBack(run) ? await dialect.markTransaction(session) : undefined;
    return { kind: 'written', isStillOpen };
  }

  private writeInOrder(rows: NewRows, unit: UnitOfWork | undefined): Promise<void> {
    const outermost = outermostOf(unit);
    if (!outermost) return this.writeAlone(rows);
    const previous = this.lateWrites.get(outermost) ?? Promise.resolve();
    const written = previous.then(() => this.writeAlone(rows));
    this.lateWrites.set(outermost, written.catch(ignore));
    return written;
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
