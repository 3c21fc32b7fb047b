import { Subscription } from 'rxjs';
import { HookTimeoutError } from '../errors.js';
import { missingMethod, type Action } from '../registry/action.js';
import { useTurn } from '../registry/once.js';
import {
  ignore,
  isAsyncFunction,
  isObservable,
  promised,
  settle,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { code } from '../support/text.js';
import { echoes } from './abort.js';
import { HookContext } from './hook-context.js';
import type { Run } from './run.js';
import { notAnUndo, unwind, type Undo } from './undo.js';

/**
 * One call of an action, and the `HookContext` that the action gets.
 *
 * The constructor is kept tiny, with no `super()` and no field initialisers, so that V8 always
 * inlines it and need not allocate a context that the action ignores.
 */
export class Attempt implements HookContext {
  stopped?: true;
  /** Set once the run has gone on without this attempt. What it does from then on is late. */
  failure?: Failure;
  private controller?: AbortController;
  private subscriptions?: Subscription;
  private stopWaiting?: (reason: unknown) => void;

  constructor(
    readonly run: Run,
    readonly action: Action,
    readonly attempt: number,
  ) {}

  get signal(): AbortSignal {
    if (!this.controller) {
      const controller = (this.controller = new AbortController());
      this.run.onAbort((reason) => controller.abort(reason));
    }
    return this.controller.signal;
  }

  // Getters, so that these can be destructured and yet cost nothing when they are not used.
  get stop(): HookContext['stop'] {
    return () => {
      this.stopped = true;
    };
  }

  get onRollback(): HookContext['onRollback'] {
    return (fn) => this.register('rollback', fn);
  }

  get onCleanup(): HookContext['onCleanup'] {
    return (fn) => this.register('cleanup', fn);
  }

  /** Closed when the attempt is abandoned. */
  get lifetime(): Subscription {
    return (this.subscriptions ??= new Subscription());
  }

  /** Calls the action, and gives what it came to. */
  call(input: unknown): Eventual<unknown> {
    const { source } = this.action;
    this.run.throwIfAborted();
    if (source.scope === 'singleton') {
      const result = this.invoke(source.instance, input);
      return result === undefined || result === input ? result : this.receive(result);
    }
    if (this.run.sync) this.run.refuse(this.action, `is ${source.scope}-scoped`);
    return this.receive(
      source.resolve(this.run).then((instance) => {
        this.run.throwIfAborted();
        return this.failure ? undefined : this.invoke(instance, input);
      }),
    );
  }

  /** Unwraps what the action returned, within its timeout. */
  receive(returned: unknown): Eventual<unknown> {
    const result = returned instanceof Promise ? returned : settle(returned, this);
    if (!(result instanceof Promise)) return result;

    const outcome = this.waitFor(result);
    if (!this.run.sync) return outcome;
    outcome.catch(ignore);
    this.run.onAbort((refusal) => this.abandon(refusal));
    return this.run.refuse(this.action, 'returned a pending result');
  }

  /** Stops waiting for the action, and tells it so. */
  abandon(reason: unknown): void {
    this.failure ??= { error: reason };
    this.stopWaiting?.(reason);
    this.lifetime.unsubscribe();
    (this.controller ??= new AbortController()).abort(reason);
  }

  /** Plays this attempt's own rollbacks and cleanups, ahead of the run's. */
  rollBack(error: unknown): Eventual<void> {
    this.failure ??= { error };
    return unwind(this.run.withdraw(this), this.failure);
  }

  private invoke(instance: unknown, input: unknown): unknown {
    const method = (instance as Record<string | symbol, unknown> | null)?.[this.action.method];
    if (typeof method !== 'function') throw missingMethod(this.action);
    if (this.run.sync && isAsyncFunction(method)) this.run.refuse(this.action, 'is async');
    useTurn(this.action);
    return method.call(instance, input, this);
  }

  private waitFor(result: Promise<unknown>): Promise<unknown> {
    const { name, options } = this.action;
    const { timeout } = options;
    const timer =
      timeout &&
      setTimeout(
        () => this.abandon(new HookTimeoutError(this.run.plan.hookName, name, timeout)),
        timeout,
      );
    return new Promise((resolve, reject) => {
      const fail = (this.stopWaiting = (error): void => {
        clearTimeout(timer);
        reject(error);
      });
      const onError = (error: unknown): void => {
        if (!this.failure) fail(error);
        else if (!echoes(error, this.failure.error)) this.run.report(error, name);
      };
      const onValue = (value: unknown): void => {
        if (isObservable(value)) {
          promised(() => settle(value, this)).then(onValue, onError);
          return;
        }
        clearTimeout(timer);
        resolve(value);
      };
      result.then(onValue, onError);
    });
  }

  private register(kind: Undo['kind'], fn: Undo['fn']): void {
    if (typeof fn !== 'function') {
      throw notAnUndo(`On ${code(this.run.plan.hookName)}, ${code(this.action.name)}`, kind, fn);
    }
    this.run.register({ kind, fn, attempt: this });
  }
}

Object.setPrototypeOf(Attempt.prototype, HookContext.prototype);
