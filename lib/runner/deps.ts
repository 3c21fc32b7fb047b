import type { PendingJobs } from '../effects/pending-effects.js';
import type { ErrorReporter } from '../support/errors.js';
import type { UnitsOfWork } from '../effects/unit-of-work.js';
import type { Eventual } from '../support/eventual.js';
import type { Action } from '../registry/action.js';
import type { NestingGuard } from './nesting.js';

/** The deferred actions of a run whose work has succeeded. */
export interface DeferredActions {
  readonly hook: object;
  readonly hookName: string;
  readonly actions: readonly Action[];
  /** The value after the last action, which the jobs get a copy of. */
  readonly value: unknown;
  readonly trace: Record<string, string> | undefined;
  /** Whether the run is in a unit of work, where nothing is committed yet. */
  readonly inUnit: boolean;
  readonly transaction: unknown;
}

/** What the runner needs from the app around it. */
export interface RunnerDeps {
  readonly strictReturns: boolean;
  readonly nesting: NestingGuard;
  readonly units: UnitsOfWork;
  /** Gives the request of a run that was given none. */
  readonly request: (() => unknown) | undefined;
  readonly report: ErrorReporter;
  readonly warn: (message: string) => void;
  /** All that the runner knows of jobs. */
  readonly prepareJobs: (deferred: DeferredActions) => Eventual<PendingJobs>;
}
