import { outermostOf, type UnitOfWork } from '../../effects/unit-of-work.js';
import type { QueuedJob, StoredJobs } from '../../jobs/job-queue.js';
import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { DeferredActions } from '../../runner/deps.js';
import { HooksError } from '../../support/errors.js';
import { ignore, type Failure } from '../../support/eventual.js';
import type { Database } from '../table/database.js';
import type { TransactionCheck } from '../table/dialects/dialect.js';
import { missingTable, type SetUp } from '../table/set-up.js';
import type { NewRows, Transitions } from '../table/transitions.js';
import { CallerTransactions, type CallerTransaction } from './caller-transaction.js';
import { MissedTransactions } from './missed-transaction.js';
import { mayBeTakenBack, takeBack } from './take-back.js';

export interface WriterContext {
  readonly database: Database;
  readonly setUp: SetUp;
  readonly transitions: Transitions;
  readonly logger: HooksLogger;
  readonly appId: string;
  /** Milliseconds until a job's row is due. */
  waitOf(this: void, job: QueuedJob): number;
  /** Told of rows that are committed, or will be unless their transaction fails. */
  onWritten(jobs: readonly QueuedJob[]): void;
  onMissingTable(): void;
}

/** How long a write outside any transaction waits for the app's one connection, in milliseconds. */
const LATE_WRITE_TIMEOUT = 30_000;

/** What came of writing in the caller's transaction. */
type WriteResult =
  | { readonly kind: 'written'; readonly isStillOpen: TransactionCheck | undefined }
  | { readonly kind: 'noTransaction' }
  /** The database could not even say whether there is a transaction. */
  | { readonly kind: 'unknown'; readonly error: unknown };

/** Turns jobs into rows: in the caller's transaction, or else once the caller's work has succeeded. */
export class Writer {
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
      throw this.explain(error);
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
      throw this.explain(error);
    });

    if (result.kind === 'noTransaction') {
      this.missed.handle(run, caller);
      return { handOff: () => this.writeInOrder(rows, run.unit) };
    }
    if (result.kind === 'unknown') {
      const error = this.explain(result.error);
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
        const isStillOpen = await transitions.insertInTransaction(session, rows);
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
    await transitions.insert(session, rows);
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
        await transitions.insertAlone(rows, LATE_WRITE_TIMEOUT);
      });
    } catch (error) {
      throw this.wrap(error);
    }
    this.context.onWritten(rows.jobs);
  }

  /** A deadlock or a serialisation failure stays as it is, so that the app's retry loop knows it. */
  private explain(error: unknown): unknown {
    return this.context.database.dialect.isConflict(error) ? error : this.wrap(error);
  }

  private wrap(cause: unknown): HooksError {
    const { database } = this.context;
    if (cause instanceof HooksError && cause.code === 'HOOKS_QUEUE_UNAVAILABLE') return cause;
    if (database.dialect.isMissingTable(cause)) {
      this.context.onMissingTable();
      return missingTable(database, cause);
    }
    // The driver's message may quote the job, so it is not repeated where it gets logged.
    const message = 'The outbox could not store the job. See `cause`.';
    return new HooksError('HOOKS_QUEUE_UNAVAILABLE', message, { cause });
  }
}
