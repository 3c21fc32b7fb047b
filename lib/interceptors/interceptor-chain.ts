import { PendingEffects } from '../effects/pending-effects.js';
import { HooksError, notSync } from '../support/errors.js';
import type { HookCall, HookRun, Interceptor } from '../registry/interceptor.js';
import { isCausedByAbort } from '../support/abort.js';
import {
  after,
  branch,
  ignore,
  isAsyncFunction,
  promised,
  settle,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { quoted } from '../support/text.js';

interface Abortable {
  abort(reason: unknown): void;
}

/** Interceptors, and the run or the attempt that they enclose. */
export interface InterceptorChain<Target extends Abortable> {
  readonly interceptors: readonly Interceptor[];
  readonly method: 'interceptRun' | 'interceptAction';
  /** The interceptors' first argument. */
  readonly info: HookRun | HookCall;
  readonly sync: boolean;
  /** Makes the run or the attempt, anew for each `next()` that reaches it. */
  create(effects: PendingEffects): Target;
  start(target: Target): Eventual<unknown>;
  /** Told of a refusal under `runHookSync`, which `continueOnError` must not get past. */
  onRefusal?(refusal: HooksError): void;
  report(error: unknown, interceptor: string): void;
}

/** Calls the chain. What its work leaves is in `effects`, or rolled back if the chain fails. */
export function intercept<Target extends Abortable>(
  chain: InterceptorChain<Target>,
  effects: PendingEffects,
): Eventual<unknown> {
  return new NextCall(chain, 0, effects).start(undefined);
}

/** One call of `next()`. It calls the interceptor at `depth` or, past the last one, the target. */
class NextCall implements Abortable {
  /** The latest `next()` of this call's interceptor. */
  private inner: NextCall | undefined = undefined;
  private target: Abortable | undefined = undefined;
  /** Set for as long as the outcome is pending. */
  private running: Promise<unknown> | undefined = undefined;
  /** Set once nothing more may start from here. */
  private closed: Failure | 'returned' | undefined = undefined;
  private rollback: { readonly done: Eventual<void> } | undefined = undefined;

  constructor(
    private readonly chain: InterceptorChain<Abortable>,
    private readonly depth: number,
    private readonly effects: PendingEffects,
  ) {}

  private get interceptor(): Interceptor {
    return this.chain.interceptors[this.depth];
  }

  start(previousDiscarded: Eventual<void>): Eventual<unknown> {
    const outcome = branch(
      () => after(previousDiscarded, () => this.call()),
      (result) => {
        this.running = undefined;
        this.inner?.effects.mergeInto(this.effects);
        return result;
      },
      (error) =>
        after(this.rollBack(error), () => {
          this.running = undefined;
          throw error;
        }),
    );
    if (outcome instanceof Promise) this.running = outcome;
    return outcome;
  }

  abort(reason: unknown): void {
    if (!this.running) return;
    this.closed ??= { error: reason };
    (this.inner ?? this.target)?.abort(reason);
  }

  private call(): Eventual<unknown> {
    this.throwIfClosed();
    const { chain, interceptor } = this;
    if (!interceptor) {
      this.target = chain.create(this.effects);
      return chain.start(this.target);
    }

    const { method, info, sync } = chain;
    if (sync && isAsyncFunction(interceptor.instance[method])) this.refuse('is async');
    const next = sync ? () => this.next() : () => promised(() => this.next());
    const result = settle(interceptor.instance[method]!(info as HookCall, next));
    if (sync && result instanceof Promise) {
      result.catch((error: unknown) => chain.report(error, interceptor.name));
      this.refuse('returned a pending result');
    }
    return after(result, (value) => this.onReturn(value));
  }

  private onReturn(value: unknown): Eventual<unknown> {
    this.closed ??= 'returned';
    if (!this.inner?.running) return value;
    const reason = this.misuse(
      'returned while `next()` was still running, so that work was aborted and rolled back',
    );
    // With no answer of its own, the caller would take work that never happened for a success.
    if (value === undefined) throw reason;
    this.chain.report(reason, this.interceptor.name);
    return after(this.discardInner(reason), () => value);
  }

  /** Only the latest call counts, so that no rollback is ever lost and no job is queued twice. */
  private next(): Eventual<unknown> {
    this.throwIfClosed();
    const previousDiscarded =
      this.inner &&
      this.discardInner(this.misuse('called `next()` again', 'The earlier call is rolled back.'));
    this.inner = new NextCall(this.chain, this.depth + 1, new PendingEffects());
    return this.inner.start(previousDiscarded);
  }

  /** Ends the latest `next()` if need be, and rolls it back whatever it came to. */
  private discardInner(reason: unknown): Eventual<void> {
    const { inner } = this;
    if (!inner) return;
    inner.abort(reason);
    const ended = inner.running?.then(ignore, (error: unknown) => {
      if (!isCausedByAbort(error, reason)) this.chain.report(error, this.interceptor.name);
    });
    return after(ended, () => inner.rollBack(reason));
  }

  private rollBack(error: unknown): Eventual<void> {
    this.closed ??= { error };
    this.rollback ??= {
      done: after(this.discardInner(error), () => this.effects.end({ error }, this.chain.sync)),
    };
    return this.rollback.done;
  }

  private throwIfClosed(): void {
    if (this.closed === 'returned') throw this.misuse('called `next()` after it had returned');
    if (this.closed) throw this.closed.error;
  }

  private misuse(what: string, advice = 'Return or await `next()`.'): HooksError {
    return new HooksError(
      'HOOKS_ABANDONED',
      `On ${quoted(this.chain.info.hookName)}, ${quoted(this.interceptor.name)} ${what}. ${advice}`,
    );
  }

  private refuse(reason: string): never {
    const refusal = notSync(this.chain.info.hookName, this.interceptor.name, reason);
    this.chain.onRefusal?.(refusal);
    throw refusal;
  }
}
