import type { Action, RunScope } from '../registry/action.js';
import { releaseTurn } from '../registry/once.js';
import { after, throwAfter, type Eventual, type Failure } from '../support/eventual.js';
import { watchSignal } from './abort.js';
import type { Attempt } from './attempt.js';
import { notSync } from './not-sync.js';
import type { Plan } from './plan.js';
import type { RunOptions } from './run-options.js';
import { play, unwind, type OwnedUndo } from './undo.js';

/** The state of one pass over a hook's actions. Whatever a run may not need is made on demand. */
export class Run {
  /** What the next action gets. */
  value: unknown;
  /** How many actions have had their turn. */
  index = 0;
  /** The attempt whose result compiled code has left for the driver to deal with. */
  inline: Attempt | undefined = undefined;
  stoppedBy: Action | undefined = undefined;
  /** Set once nothing new may start. The run then fails with this error. */
  aborted: Failure | undefined = undefined;
  /** Set once the rollbacks have begun. */
  failure: Failure | undefined = undefined;
  /** Whether interceptors have the last word, so that success is not yet final. */
  enclosed = false;
  private ended = false;
  private stack: OwnedUndo[] | undefined = undefined;
  private deferred: Action[] | undefined = undefined;
  private abortListeners: ((reason: unknown) => void)[] | undefined = undefined;
  private unwatch: (() => void) | undefined = undefined;
  private sharedScope: RunScope | undefined = undefined;

  constructor(
    readonly plan: Plan,
    readonly hook: object,
    readonly options: RunOptions,
    readonly sync: boolean,
  ) {
    this.value = hook;
    if (options.signal !== undefined) this.follow(options.signal);
  }

  get scope(): RunScope {
    return (this.sharedScope ??= { request: this.options.request });
  }

  /** Whether another action is due. */
  get hasNext(): boolean {
    return this.index < this.plan.actions.length && this.stoppedBy === undefined;
  }

  nextAction(): Action {
    const { actions } = this.plan;
    const index = this.index++;
    return actions[this.options.reverse ? actions.length - 1 - index : index];
  }

  report(error: unknown, action: string): void {
    this.plan.host.report(error, { hook: this.hook, hookName: this.plan.hookName, action });
  }

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { error: reason };
    this.abortListeners?.forEach((listener) => listener(reason));
  }

  onAbort(listener: (reason: unknown) => void): void {
    if (this.aborted) listener(this.aborted.error);
    else (this.abortListeners ??= []).push(listener);
  }

  throwIfAborted(): void {
    if (this.aborted !== undefined) throw this.aborted.error;
  }

  /** Ends a synchronous run at an action that would have to be waited for. */
  refuse(action: Action, reason: string): never {
    this.abort(notSync(this.plan.hookName, action.name, reason));
    throw this.aborted!.error;
  }

  /** Waits for `ms`, or until the run is aborted. */
  pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, ms);
      this.onAbort(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  defer(action: Action): void {
    (this.deferred ??= []).push(action);
  }

  /** Takes a rollback or a cleanup. One that has missed its turn runs at once. */
  register(undo: OwnedUndo): void {
    if (undo.attempt.failure || this.ended) void play(undo, undo.attempt.failure ?? this.failure);
    else (this.stack ??= []).push(undo);
  }

  /** Takes one attempt's rollbacks and cleanups off the stack. */
  withdraw(attempt: Attempt): OwnedUndo[] {
    const own = this.stack?.filter((undo) => undo.attempt === attempt) ?? [];
    if (own.length > 0) this.stack = this.stack!.filter((undo) => undo.attempt !== attempt);
    return own;
  }

  /** The work has given `result`. */
  succeed(result: unknown): Eventual<unknown> {
    return this.enclosed ? result : this.commit(result, undefined);
  }

  /** The work has thrown `error`: rolls back, and throws it on. */
  fail(error: unknown): Eventual<never> {
    return throwAfter(this.rollBack(error), error);
  }

  /** Makes success final: hands off the deferred actions, then runs the cleanups. */
  commit(result: unknown, trace: Record<string, string> | undefined): Eventual<unknown> {
    if (this.deferred === undefined) return this.endWith(result);
    const { hook, value, plan } = this;
    return plan.host
      .handOff({ hook, hookName: plan.hookName, actions: this.deferred, value, result, trace })
      .then(
        () => this.endWith(result),
        (error: unknown) => throwAfter(this.endWith(undefined), error),
      );
  }

  rollBack(error: unknown): Eventual<void> {
    if (this.failure) return;
    this.failure = { error };
    this.deferred?.forEach(releaseTurn);
    return this.endWith(undefined);
  }

  private endWith<T>(result: T): Eventual<T> {
    if (this.stack !== undefined && this.stack.length > 0) return this.unwindThenEnd(result);
    this.ended = true;
    this.unwatch?.();
    return result;
  }

  private unwindThenEnd<T>(result: T): Eventual<T> {
    return after(unwind(this.stack!, this.failure), () => this.endWith(result));
  }

  private follow(signal: AbortSignal): void {
    if (signal.aborted) this.abort(signal.reason);
    else this.unwatch = watchSignal(signal, (reason) => this.abort(reason));
  }
}
