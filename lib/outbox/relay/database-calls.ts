import type { HooksLogger } from '../../nest/hooks.logger.js';
import { isInAbortedTransaction } from '../../support/driver-errors.js';
import { ConnectionInUse, type Database } from '../table/database.js';
import type { SetUp } from '../table/set-up.js';
import { Deadlines, Unanswered, type Lane } from './deadlines.js';
import { FaultLog } from './fault-log.js';
import { restoreMissingTable } from './missing-table.js';

/** The deadline is half a lease, after which a claim is of no use, but within these bounds. */
const SHORTEST_DEADLINE = 1000;
const LONGEST_DEADLINE = 30_000;

/** `blocked` is by a user's transaction. Unlike `failed`, that is no fault. */
export type PassResult = 'ok' | 'blocked' | 'failed';

/** The relay's way to the database: outside every user's transaction, with a deadline, and with a log. */
export class DatabaseCalls {
  private readonly faults: FaultLog;
  private readonly deadlines: Deadlines;
  /** The lanes whose latest pass has failed. */
  private readonly failing = new Set<Lane>();
  private isClosed = false;

  constructor(
    private readonly database: Database,
    private readonly setUp: SetUp,
    private readonly logger: HooksLogger,
    leaseMs: number,
  ) {
    const deadline = Math.min(
      Math.max(Math.ceil(leaseMs / 2), SHORTEST_DEADLINE),
      LONGEST_DEADLINE,
    );
    this.faults = new FaultLog(logger);
    this.deadlines = new Deadlines(deadline, () => {
      if (!this.isClosed) this.faults.unanswered(deadline);
    });
  }

  /** Sends a few statements. If it rejects for the deadline, `work` may still go on. */
  send<T>(lane: Lane, work: () => Promise<T>): Promise<T> {
    const { database } = this;
    const outsideTransactions = async (): Promise<T> => {
      await database.throwIfInTransaction();
      return work();
    };
    return this.deadlines.within(lane, () => database.detached(outsideTransactions));
  }

  /** Runs work that calls `send`, and logs its fault. Never rejects. */
  async pass(lane: Lane, work: () => Promise<void>): Promise<PassResult> {
    const result = await work().then(
      () => 'ok' as const,
      (error: unknown) => this.judge(lane, error),
    );
    if (result === 'blocked' && !this.isClosed) this.faults.beginWait();
    else this.faults.endWait();
    if (result === 'failed' && lane !== 'read') this.failing.add(lane);
    if (result === 'ok') this.failing.delete(lane);
    return result;
  }

  /** Call it after a poll, so that a database which comes and goes is not logged at each change. */
  noteRecovery(): void {
    if (this.failing.size === 0) this.faults.recovered();
  }

  close(): void {
    this.isClosed = true;
    this.faults.endWait();
  }

  private async judge(lane: Lane, error: unknown): Promise<PassResult> {
    const { database, setUp, logger } = this;
    // A pool of one gives no answer while a transaction has its connection.
    if (error instanceof Unanswered) return database.hasOneConnection ? 'blocked' : 'failed';
    if (error instanceof ConnectionInUse || database.dialect.isConflict(error)) return 'blocked';
    if (database.hasOneConnection && isInAbortedTransaction(error)) return 'blocked';
    // The app has closed its client under a statement that was still on its way.
    if (this.isClosed) return 'failed';
    const restore = (): ReturnType<typeof restoreMissingTable> =>
      restoreMissingTable(database, setUp, logger);
    const fault = database.dialect.isMissingTable(error)
      ? await this.send(lane, restore).catch(() => ({ error }))
      : { error };
    if (fault) this.faults.failed(fault.error);
    return 'failed';
  }
}
