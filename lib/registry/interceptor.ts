import type { HookClass } from './hook-class.js';

/** What an interceptor is told about a run. */
export interface HookRun<T = object> {
  /** The hook that was passed in. */
  readonly hook: T;
  /** The name from `@Hook`, or else the class name. */
  readonly hookName: string;
  /**
   * The W3C trace context that travels from a run to the jobs that it defers.
   * @internal
   */
  trace?: Record<string, string>;
}

/** What an interceptor is told about one attempt at an action. */
export interface HookCall<T = object> extends HookRun<T> {
  /** The action's name. */
  readonly action: string;
  /** The number of the attempt, from 1. */
  readonly attempt: number;
  /** The id of the job, if the action is deferred. */
  readonly jobId?: string;
  /**
   * The queue of the job.
   * @internal
   */
  readonly queue?: string;
  /**
   * Set if the action is called after the commit.
   * @internal
   */
  readonly afterCommit?: true;
}

/**
 * A `@HookInterceptor`. What a method returns or throws stands for the inner result. `next()` gives
 * a promise, except under `runHookSync`, where it gives the result itself.
 */
export interface IHookInterceptor<T = object> {
  /** Encloses the actions of a run, and the operation of `runAround`. */
  interceptRun?(run: HookRun<T>, next: () => any): unknown;
  /** Encloses one attempt at an action. */
  interceptAction?(call: HookCall<T>, next: () => any): unknown;
}

export interface Interceptor {
  readonly name: string;
  /** Empty for all hooks. */
  readonly hooks: readonly HookClass[];
  readonly instance: IHookInterceptor;
}
