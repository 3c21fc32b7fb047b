import { Subscription } from 'rxjs';
import { notACallback, runCallback, type Callback } from '../effects/callback.js';
import type { PendingEffects } from '../effects/pending-effects.js';
import { HooksError, HookTimeoutError } from '../support/errors.js';
import { missingMethod, type Action } from '../registry/action.js';
import { useOnce } from '../registry/once.js';
import { isCausedByAbort } from '../support/abort.js';
import {
  ignore,
  isAsyncFunction,
  isObservable,
  promised,
  settle,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { quoted } from '../support/text.js';
import { HookContext } from './hook-context.js';
import { transactionOf, warnIfRollbackIsLost } from './joining.js';
import type { Run } from './run.js';

/**
 * One call of an action, and the `HookContext` that the action gets.
 *
 * The constructor is kept tiny, with no `super()` and no field initialisers, so that V8 always
 * inlines it and need not allocate a context that the action ignores.
 */
export class Attempt implements HookContext {
  stopped?: true;
  /** A compiled call has none. It can only fail with its run, so it adds to the run's. */
  effects?: PendingEffects;
  /** Set once the run has gone on without this attempt. What it does from then on is late. */
  private aborted?: Failure;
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
      const controller = new AbortController();
      this.controller = controller;
      this.run.onAbort((reason) => controller.abort(reason));
    }
    return this.controller.signal;
  }

  get jobId(): string | undefined {
    return this.run.job?.id;
  }

  get transaction(): any {
    return transactionOf(this.run);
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

  /** Closed when the attempt is aborted. */
  get lifetime(): Subscription {
    this.subscriptions ??= new Subscription();
    return this.subscriptions;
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
      source.resolve(this.run.scope ?? this.run, this.action).then((instance) => {
        this.run.throwIfAborted();
        return this.aborted ? undefined : this.invoke(instance, input);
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
    this.run.onAbort((refusal) => this.abort(refusal));
    return this.run.refuse(this.action, 'returned a pending result');
  }

  /** Stops waiting for the action, and tells it so. */
  abort(reason: unknown): void {
    this.aborted ??= { error: reason };
    this.stopWaiting?.(reason);
    this.lifetime.unsubscribe();
    this.controller ??= new AbortController();
    this.controller.abort(reason);
  }

  private invoke(instance: unknown, input: unknown): unknown {
    const method = (instance as Record<string | symbol, unknown> | null)?.[this.action.method];
    if (typeof method !== 'function') throw missingMethod(this.action);
    if (this.run.sync && isAsyncFunction(method)) this.run.refuse(this.action, 'is async');
    useOnce(this.action);
    return method.call(instance, input, this);
  }

  private waitFor(result: Promise<unknown>): Promise<unknown> {
    const { name, options } = this.action;
    const { timeout } = options;
    const timer =
      timeout &&
      setTimeout(
        () => this.abort(new HookTimeoutError(this.run.chain.hookName, name, timeout)),
        timeout,
      );
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        reject(error);
      };
      const stopWaiting = (reason: unknown): void => {
        const { participant } = this.run;
        participant?.scope.transaction.leaveBehind(result, participant);
        fail(reason);
      };
      // Written into the assignment, V8 would make it in its old heap.
      this.stopWaiting = stopWaiting;
      const onError = (error: unknown): void => {
        if (!this.aborted) fail(error);
        else if (!isCausedByAbort(error, this.aborted.error)) this.run.report(error, name);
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

  private register(kind: Callback['kind'], fn: Callback['fn']): void {
    const { run, action } = this;
    if (typeof fn !== 'function') {
      throw notACallback(`On ${quoted(run.chain.hookName)}, ${quoted(action.name)}`, kind, fn);
    }
    if (kind === 'rollback') warnIfRollbackIsLost(run);
    const onError = (error: unknown): void => run.report(error, action.name);
    const onNotAwaited = (): void =>
      onError(
        new HooksError(
          'HOOKS_NOT_SYNC',
          `${quoted(action.name)} registered an async ${kind} for ${quoted(run.chain.hookName)}. ` +
            'It was started, but `runHookSync` cannot wait for it. Use `runHook`.',
        ),
      );
    // A rollback may run hooks, even if it is called after its transaction has been rolled back.
    const call: Callback['fn'] = run.participant
      ? (...args) => run.deps.units.pastEnded(() => fn(...args))
      : fn;
    const callback = { kind, fn: call, onError, onNotAwaited };
    if (this.aborted) void runCallback(callback, this.aborted);
    else (this.effects ?? run.effects).add(callback);
  }
}

Object.setPrototypeOf(Attempt.prototype, HookContext.prototype);
