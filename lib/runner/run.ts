import type { Action, RunScope } from '../registry/action.js';
import { releaseTurn } from '../registry/once.js';
import { after, throwAfter, type Eventual, type Failure } from '../support/eventual.js';
import { watchSignal } from './abort.js';
import type { Attempt } from './attempt.js';
import { notSync } from './not-sync.js';
import type { Plan } from './plan.js';
import type { RunOptions } from './run-options.js';
import { play, unwind, type OwnedUndo } from './undo.js';

/** What a run has to see to before it ends. */
interface Duties {
  stack: OwnedUndo[];
  readonly deferred: Action[];
  readonly abortListeners: ((reason: unknown) => void)[];
  unwatch: (() => void) | undefined;
}

/** The state of one pass over a hook's actions. Each field is a measurable part of a short run's time. */
export class Run implements RunScope {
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
  private ended = false;
  /** Most runs have none. */
  private duties: Duties | undefined = undefined;

  constructor(
    readonly plan: Plan,
    readonly hook: object,
    readonly options: RunOptions,
    readonly sync: boolean,
  ) {
    this.value = hook;
    plan.host.nesting.open++;
    if (options.signal !== undefined) this.follow(options.signal);
  }

  get request(): object | undefined {
    return this.options.request;
  }

  /** Whether another action is due. */
  get hasNext(): boolean {
    return this.index < this.plan.actions.length && this.stoppedBy === undefined;
  }

  /** The action that was started last. */
  get currentAction(): Action | undefined {
    return this.actionAt(this.index - 1);
  }

  nextAction(): Action {
    return this.actionAt(this.index++);
  }

  private actionAt(index: number): Action {
    const { actions } = this.plan;
    return actions[this.options.reverse ? actions.length - 1 - index : index];
  }

  report(error: unknown, action: string): void {
    this.plan.host.report(error, { hook: this.hook, hookName: this.plan.hookName, action });
  }

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { error: reason };
    this.duties?.abortListeners.forEach((listener) => listener(reason));
  }

  onAbort(listener: (reason: unknown) => void): void {
    if (this.aborted) listener(this.aborted.error);
    else this.ensureDuties().abortListeners.push(listener);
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
    this.ensureDuties().deferred.push(action);
  }

  /** Takes a rollback or a cleanup. One that has missed its turn runs at once. */
  register(undo: OwnedUndo): void {
    if (undo.attempt.failure || this.ended) void play(undo, undo.attempt.failure ?? this.failure);
    else this.ensureDuties().stack.push(undo);
  }

  /** Takes one attempt's rollbacks and cleanups off the stack. */
  withdraw(attempt: Attempt): OwnedUndo[] {
    const duties = this.ensureDuties();
    const own = duties.stack.filter((undo) => undo.attempt === attempt);
    if (own.length > 0) duties.stack = duties.stack.filter((undo) => undo.attempt !== attempt);
    return own;
  }

  /** The work has given `result`. That is final unless interceptors have the last word. */
  succeed(result: unknown): Eventual<unknown> {
    return this.plan.runInterceptors.length > 0 ? result : this.commit(result, undefined);
  }

  /** The work has thrown `error`: rolls back, and throws it on. */
  fail(error: unknown): Eventual<never> {
    return throwAfter(this.rollBack(error), error);
  }

  /** Makes success final: hands off the deferred actions, then runs the cleanups. */
  commit(result: unknown, trace: Record<string, string> | undefined): Eventual<unknown> {
    const actions = this.duties?.deferred;
    if (actions === undefined || actions.length === 0) return this.endWith(result);
    const { hook, value, plan } = this;
    return plan.host.handOff({ hook, hookName: plan.hookName, actions, value, result, trace }).then(
      () => this.endWith(result),
      (error: unknown) => throwAfter(this.endWith(undefined), error),
    );
  }

  rollBack(error: unknown): Eventual<void> {
    if (this.failure) return;
    this.failure = { error };
    this.duties?.deferred.forEach(releaseTurn);
    return this.endWith(undefined);
  }

  private endWith<T>(result: T): Eventual<T> {
    const { duties } = this;
    if (duties !== undefined && duties.stack.length > 0) return this.unwindThenEnd(duties, result);
    this.ended = true;
    this.plan.host.nesting.open--;
    duties?.unwatch?.();
    return result;
  }

  private unwindThenEnd<T>({ stack }: Duties, result: T): Eventual<T> {
    return after(unwind(stack, this.failure), () => this.endWith(result));
  }

  private ensureDuties(): Duties {
    return (this.duties ??= { stack: [], deferred: [], abortListeners: [], unwatch: undefined });
  }

  private follow(signal: AbortSignal): void {
    if (signal.aborted) this.abort(signal.reason);
    else this.ensureDuties().unwatch = watchSignal(signal, (reason) => this.abort(reason));
  }
}
