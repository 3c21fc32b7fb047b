import { HooksError } from '../support/errors.js';
import { rule } from '../support/check-options.js';
import { quoted, functionName } from '../support/text.js';
import type { HookClass } from './hook-class.js';

/** Refers to actions: by name, or by a class, which means all the actions of that class. */
export type ActionRef = string | Function;

/** How an action is tried again. */
export interface RetryOptions {
  /** How many attempts to make in all, the first included. */
  attempts: number;
  /** Milliseconds to wait before the second attempt. Default 0. */
  delay?: number;
  /** What each further wait is multiplied by. Default 1. */
  factor?: number;
  /** The longest wait, in milliseconds, however far `factor` would take it. */
  maxDelay?: number;
  /** The share of each wait, from 0 to 1, that may be cut at random. Default 0. */
  jitter?: number;
  /** Tries again only after an error for which this holds. */
  when?: (error: any) => boolean;
}

/** How a deferred action's jobs replace one another. */
export interface DebounceOptions<T = any> {
  /** A newer job replaces those of the same key that have not started. */
  key: (hook: T) => string;
  /** Milliseconds that a job waits for a newer one. Default 0. */
  wait?: number;
}

/** How a deferred action's jobs wait for one another. */
export interface OrderedOptions<T = any> {
  /** The jobs of one key run one at a time, in the order in which they were written. */
  key: (hook: T) => string;
  /** Lets the later jobs go on when one has failed for good. By default it holds up its key. */
  skipFailed?: boolean;
}

/** The options of `@HookAction` and `HooksService.on`. */
export interface ActionOptions<T = any> {
  /** What the action is called. Default `ClassName`, or `ClassName.method`. */
  name?: string;
  /** Higher runs earlier. Default 0. */
  priority?: number;
  /** Runs ahead of these actions, whatever the priorities. An absent one moves nothing. */
  before?: ActionRef | readonly ActionRef[];
  /** Runs after these actions, whatever the priorities. An absent one moves nothing. */
  after?: ActionRef | readonly ActionRef[];
  /** Skips the action unless this holds for the current value. It cannot be async. */
  when?: (value: T) => unknown;
  /** Runs the action once in the life of the app. */
  once?: boolean;
  /** Milliseconds after which an attempt is aborted and fails with a `HookTimeoutError`. */
  timeout?: number;
  /** Tries again after a failure. */
  retry?: RetryOptions;
  /** Reports a failure to `onError` and lets the run go on. */
  continueOnError?: boolean;
  /** Runs the action on the live hook, once the run or its outermost unit of work has succeeded. */
  afterCommit?: boolean;
  /** Runs the action as a job, once the run has succeeded. It needs a `name`. */
  defer?: boolean;
  /** With `defer`: milliseconds until the job is due, or a function of the hook that gives them. */
  delay?: number | ((hook: T) => number);
  /** With `defer`: of the jobs with one key, one runs at a time, and the latest runs last. */
  debounce?: DebounceOptions<T>;
  /** With `defer`: of the jobs with one key, one runs at a time, in the order in which they were written. */
  ordered?: OrderedOptions<T>;
  /**
   * With `defer`: runs each attempt in a transaction, which it gets as `context.transaction`. With
   * the outbox, what it writes there happens exactly once. Its `timeout` is 30,000 by default.
   */
  transactional?: boolean;
  /** With `defer`: the queue, of `defer.queues`, whose slots the jobs take. */
  queue?: string;
}

/** The context that the request-scoped actions of one run share. */
export interface RunScope {
  requestFor(action: Action): object | undefined;
  warn(message: string): void;
}

/** Where the object that carries an action's method comes from. */
export type ActionSource =
  | { readonly scope: 'singleton'; readonly instance: object }
  | {
      readonly scope: 'request' | 'transient';
      resolve(scope: RunScope, action: Action): Promise<unknown>;
    };

/** One declaration on one provider, or one call of `on`. */
export interface Action {
  readonly name: string;
  readonly module: string | null;
  /** Everything by which the action can be referred to: its name and its classes. */
  readonly refs: readonly ActionRef[];
  /** Empty for a catch-all. */
  readonly hooks: readonly HookClass[];
  readonly options: Readonly<ActionOptions>;
  readonly source: ActionSource;
  readonly method: string | symbol;
  /** How far the one call of a `once` action has got. */
  onceState: 'claimed' | 'used' | undefined;
  readonly onUsed?: () => void;
}

export function toRefs(refs: ActionRef | readonly ActionRef[] | undefined): readonly ActionRef[] {
  if (refs === undefined) return [];
  return typeof refs === 'object' ? refs : [refs];
}

export function refName(ref: ActionRef): string {
  return typeof ref === 'string' ? ref : functionName(ref);
}

/** The targets of an action's `before` and `after`. */
export function targetsOf({ options }: Action): ActionRef[] {
  return [...toRefs(options.before), ...toRefs(options.after)];
}

const isRef = (ref: unknown): boolean =>
  typeof ref === 'function' || (typeof ref === 'string' && ref !== '');

export const actionRefs = rule(
  "an action's name or class, or a list of these (a circular import makes a class undefined)",
  (value) => (Array.isArray(value) ? value.every(isRef) : isRef(value)),
);

/** Milliseconds to wait after attempt number `attempt` has failed, inline and on every back end. */
export function retryDelay(retry: RetryOptions, attempt: number): number {
  const longest = longestRetryDelay(retry, attempt);
  if (!retry.jitter) return longest;
  const shortest = longest * (1 - retry.jitter);
  // Whole milliseconds, since timers, tables and Redis would each round in their own way.
  return Math.round(shortest + Math.random() * (longest - shortest));
}

/** That wait, before `jitter` cuts it. */
export function longestRetryDelay(retry: RetryOptions, attempt: number): number {
  const { delay = 0, factor = 1, maxDelay = Infinity } = retry;
  // The power can overflow, and 0 times Infinity is NaN.
  if (delay === 0) return 0;
  return Math.min(delay * factor ** (attempt - 1), maxDelay);
}

/** Milliseconds that an attempt's transaction may be open. Only a `transactional` action has them. */
export function transactionTimeoutOf({ options }: Action): number | undefined {
  return options.transactional ? options.timeout : undefined;
}

export function missingMethod({ name, method }: Action): HooksError {
  const key = String(method);
  return new HooksError(
    'HOOKS_INVALID_ACTION',
    `${quoted(name)} is marked \`@HookAction\` but has no ${quoted(key)} method. ` +
      `Add ${quoted(`${key}(hook)`)}, or move the decorator to a method.`,
  );
}
