import type { Action } from '../../registry/action.js';
import { runJobAttemptInTransaction } from '../../runner/modes/job.js';
import type { Run } from '../../runner/run.js';
import { invalidOption } from '../../support/check-options.js';
import { isInAbortedTransaction } from '../../support/driver-errors.js';
import { HookHandOffError, HookTimeoutError, type HooksError } from '../../support/errors.js';
import type { Failure } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { notCommitted } from '../../transactions/not-committed.js';
import type { Transactions } from '../../transactions/transactions.js';
import type { Task } from './job-outcome.js';

/** How many transactions one attempt may take. The conflict of the last is the attempt's error. */
const MOST_TRANSACTIONS = 20;

/** One attempt at a `transactional` job. After a conflict it starts over, on a new copy of the hook. */
export class TransactionalAttempt {
  /** When its time is up. All its transactions share one `timeout`, so that one lease covers them. */
  private deadline: number | undefined = undefined;
  private isReadyToCommit = false;

  constructor(
    private readonly task: Task,
    private readonly timeout: number,
    /** That of the latest transaction. */
    public run: Run,
    private readonly createRun: () => Run,
  ) {}

  /** Gives the failure, unless the transaction was committed. */
  async perform(transactions: Transactions): Promise<Failure | undefined> {
    const request = { timeout: this.timeout, attempts: MOST_TRANSACTIONS };
    try {
      await transactions.run((transaction) => this.work(transaction), request);
    } catch (error) {
      if (!this.isReadyToCommit || !(error instanceof HookHandOffError)) return { error };
      // That comes after the commit, so another attempt would do the work twice.
      this.run.report(error, this.task.action.name);
    }
    return undefined;
  }

  private async work(transaction: unknown): Promise<void> {
    this.isReadyToCommit = false;
    await this.callAction();
    try {
      // The timeout does not cut this short: a statement that came after the rollback would commit.
      await this.task.attempt.beforeCommit?.(transaction);
    } catch (error) {
      throw isInAbortedTransaction(error) ? notCommitted(error) : error;
    }
    this.isReadyToCommit = true;
  }

  /** The clock starts once a transaction is open. Waiting for a connection is not the job's fault. */
  private async callAction(): Promise<void> {
    const { timeout } = this;
    const { action, attempt } = this.task;
    let timeLeft = timeout;
    if (this.deadline === undefined) {
      this.deadline = performance.now() + timeout;
    } else {
      this.run = this.createRun();
      timeLeft = this.deadline - performance.now();
    }

    const { run } = this;
    // The action has a timer too, but an interceptor could catch its error and let the work commit.
    const timeOut = (): void =>
      run.abort(new HookTimeoutError(run.chain.hookName, action.name, timeout));
    if (timeLeft <= 0) timeOut();
    const timer = setTimeout(timeOut, Math.max(0, timeLeft));
    try {
      await runJobAttemptInTransaction(run, action, attempt.attempt);
    } finally {
      clearTimeout(timer);
    }
  }
}

export function needsDatabase(action: Action): HooksError {
  return invalidOption(
    quoted(action.name),
    '`transactional` needs a way to open a transaction. Give `HooksOutboxModule` an adapter such ' +
      'as `fromTypeOrm(dataSource)`, or a `transaction` function. Without the outbox, set ' +
      '`database` on `HooksModule`.',
  );
}
