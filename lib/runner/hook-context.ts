import type { TransactionHandle } from '../transactions/options.js';

/** The second argument of an action: what it can learn about its run, and do to it. Its members may be destructured. */
export abstract class HookContext {
  /** Aborts when the attempt times out or the run is aborted. Pass it on to slow work. */
  abstract readonly signal: AbortSignal;

  /** The number of this attempt, from 1. */
  abstract readonly attempt: number;

  /** The same for every attempt and delivery of a job, so an idempotency key. Inline, `undefined`. */
  declare readonly jobId?: string;

  /**
   * The ORM's handle of the transaction that the run has joined, if it has joined one. After-commit
   * actions get none, and jobs only if they are `transactional`.
   */
  declare readonly transaction?: TransactionHandle;

  /** No later action runs. What this one returns still counts. To veto, throw instead. */
  abstract readonly stop: () => void;

  /** Registers work that undoes this action if the run fails. It gets the error. */
  abstract readonly onRollback: (rollback: (error: unknown) => unknown) => void;

  /** Registers work to do when the run ends, however it ends. */
  abstract readonly onCleanup: (cleanup: () => unknown) => void;
}
