import type { Observable } from 'rxjs';
import type { ActionOptions } from '../registry/action.js';
import type { HookContext } from '../runner/hook-context.js';

/** A hook is an instance of any class. Implementing this says so to the reader, and no more. */
export interface IHook {}

declare const COLLECTED: unique symbol;

/** The base of a hook for `collect`, which types the values that its actions contribute. */
export abstract class CollectHook<R> {
  /** Carries the type. It does not exist at run time. */
  declare readonly [COLLECTED]: R;
}

/** A value or nothing, given now or later. */
export type ActionResult<R> =
  R | void | Observable<R | void> | PromiseLike<R | void | Observable<R | void>>;

/**
 * `Plain` unless `T` is a `CollectHook`. TypeScript leaves `T extends CollectHook` open for a generic
 * `T`, and then accepts no result. In this form it answers, and takes `T` for a plain hook.
 */
type IfPlainHook<T, Plain, Otherwise> = [T & AnyHook] extends [
  AnyHook & { readonly [COLLECTED]?: never },
]
  ? Plain
  : Otherwise;

/** Unlike `object`, this is not dropped from an intersection with a generic hook. */
// oxlint-disable-next-line typescript/no-wrapper-object-types
type AnyHook = Object;

/** A class whose `handle` is an action. `IHookAction<T>` checks what it takes and returns. */
export interface IHookAction<T = any> {
  /** Changes the hook, or returns the value for the next action. */
  handle(
    hook: T,
    context: HookContext,
  ): 0 extends 1 & T
    ? any
    : ActionResult<IfPlainHook<T, T, T extends CollectHook<infer R> ? R : T>>;
}

/** A function that can be an action for hooks of type `T`. */
export type ActionFunction<T> = (
  hook: T,
  context: HookContext,
) => IfPlainHook<T, unknown, T extends CollectHook<infer R> ? ActionResult<R> : unknown>;

/** A function that can be an after-commit action. What it returns is ignored, under `collect` too. */
export type AfterCommitFunction<T> = (hook: T, context: HookContext) => unknown;

/** The options of an action that is known to run after the commit. */
export type AfterCommitOptions<T> = ActionOptions<T> & { afterCommit: true };
