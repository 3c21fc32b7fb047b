import type { PendingJobs } from '../effects/pending-effects.js';
import type { ErrorReporter } from '../support/errors.js';
import type { UnitOfWork, UnitsOfWork } from '../effects/unit-of-work.js';
import type { Eventual } from '../support/eventual.js';
import type { Action } from '../registry/action.js';
import type { Participant } from '../transactions/scope.js';
import type { Transactions } from '../transactions/transactions.js';
import type { NestingGuard } from './nesting.js';

/** The deferred actions of a run. */
export interface DeferredActions {
  readonly hook: object;
  readonly hookName: string;
  readonly actions: readonly Action[];
  /** The value after the last action, which the jobs get a copy of. */
  readonly value: unknown;
  readonly trace: Record<string, string> | undefined;
  /** The unit of work that the run is in, where nothing is committed yet. */
  readonly unit: UnitOfWork | undefined;
  /** Whether run interceptors may still fail the run after its work has succeeded. */
  readonly isIntercepted: boolean;
  /** The handle to write through. Without one, the transaction is ambient, if there is any. */
  readonly transaction: unknown;
  /** Set if `hooks.transaction` has opened the run's transaction. */
  readonly participant?: Participant;
  /** On one connection: how far a `hooks.transaction` has got that the run is not in. */
  readonly transactionBeside?: () => 'opening' | 'open' | undefined;
}

/** Whether the caller has said that a commit is still to come. */
export function hasUnitOrHandle({ unit, transaction }: DeferredActions): boolean {
  return unit !== undefined || transaction !== undefined;
}

/** What a run does with its deferred actions. If a method throws, the run fails. */
export interface JobPreparer {
  /** Called before the operation of `runAround`, which might commit. */
  checkAhead(deferred: DeferredActions): Eventual<void>;
  /** Called when the run's work has succeeded. */
  prepare(deferred: DeferredActions): Eventual<PendingJobs>;
}

/** What the runner needs from the app around it. */
export interface RunnerDeps {
  readonly strictReturns: boolean;
  readonly nesting: NestingGuard;
  readonly units: UnitsOfWork;
  /** Absent in an app that has no database. */
  readonly transactions: Transactions | undefined;
  /** Whether jobs are rows, which any savepoint takes along. */
  readonly hasOutbox: boolean;
  /** Gives the request of a run that was given none. */
  readonly request: (() => unknown) | undefined;
  readonly report: ErrorReporter;
  readonly warn: (message: string) => void;
  readonly jobs: JobPreparer;
}
