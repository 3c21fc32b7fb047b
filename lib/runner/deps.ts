import type { PendingJobs } from '../effects/pending-effects.js';
import type { ErrorReporter } from '../support/errors.js';
import type { Action } from '../registry/action.js';
import type { NestingGuard } from './nesting.js';

/** The deferred actions of a run whose work has succeeded. */
export interface DeferredActions {
  readonly hookName: string;
  readonly actions: readonly Action[];
  /** The value after the last action, which the jobs get a copy of. */
  readonly value: unknown;
  readonly trace: Record<string, string> | undefined;
}

/** What the runner needs from the app around it. */
export interface RunnerDeps {
  readonly strictReturns: boolean;
  readonly nesting: NestingGuard;
  readonly report: ErrorReporter;
  readonly warn: (message: string) => void;
  /** All that the runner knows of jobs. */
  readonly createJobs: (deferred: DeferredActions) => PendingJobs;
}
