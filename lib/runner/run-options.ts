import { actionRefs, type ActionRef } from '../registry/action.js';
import { aBoolean, aLimit, anObject, rule, type Rules } from '../support/check-options.js';

/** The options of one run. */
export interface RunOptions {
  /** Once it aborts, nothing new starts, and the run rolls back and rejects with its reason. */
  signal?: AbortSignal;
  /** The request whose request-scoped instances the actions share. */
  request?: object;
  /** Actions to leave out of this run. */
  skip?: ActionRef | readonly ActionRef[];
  /** Runs the actions last to first. */
  reverse?: boolean;
  /** Reports each failed action to `onError` and goes on. */
  continueOnError?: boolean;
  /** The caller's transaction. The outbox's `query` gets it untouched, to write the jobs in it. */
  transaction?: unknown;
}

/** The options of `collect`. */
export interface CollectOptions extends RunOptions {
  /** How many actions run at a time, up to `Infinity`. Default 1. */
  concurrency?: number;
}

export const NO_OPTIONS: RunOptions = {};

export const RUN_RULES: Rules<RunOptions> = {
  // By shape, since a signal may come from another realm or a polyfill.
  signal: rule('an AbortSignal', (value) => {
    const signal = value as Partial<AbortSignal> | null;
    return typeof signal?.aborted === 'boolean' && typeof signal.addEventListener === 'function';
  }),
  request: anObject,
  skip: actionRefs,
  reverse: aBoolean,
  continueOnError: aBoolean,
  transaction: rule('anything', () => true),
};

export const COLLECT_RULES: Rules<CollectOptions> = { ...RUN_RULES, concurrency: aLimit };
