import type { Observable } from 'rxjs';
import { functionAction } from './registry/function-action.js';
import type {
  ActionFunction,
  AfterCommitFunction,
  AfterCommitOptions,
  CollectHook,
} from './decorators/types.js';
import { HooksError } from './support/errors.js';
import type { HooksRuntime } from './nest/hooks.runtime.js';
import type { ActionOptions } from './registry/action.js';
import type { HookDescription } from './registry/describe.js';
import { checkHookClass, type HookClass } from './registry/hook-class.js';
import type { CollectResult } from './runner/modes/collect.js';
import type { RunReport } from './runner/modes/report.js';
import type { CollectOptions, RunOptions } from './runner/run-options.js';
import type { UnitOfWorkOptions, UnitsOfWork } from './effects/unit-of-work.js';
import { aBoolean, checkOptions, invalidOption } from './support/check-options.js';
import { promised, settle } from './support/eventual.js';
import { kindOf } from './support/text.js';
import { OWNER } from './transactions/errors.js';
import {
  TRANSACTION_RULES,
  type TransactionHandle,
  type TransactionOptions,
} from './transactions/options.js';
import type { Transactions } from './transactions/transactions.js';

/** What an operation comes to, once its promise or Observable has ended. */
export type Settled<R> = LastValue<Awaited<R>>;

/**
 * The last value of an Observable, or any other value as it is. While `V` is generic, TypeScript
 * takes the union of both branches, with `unknown` for what is inferred. `ValueOf` turns that
 * `unknown` into `never`, so a generic caller gets its own `V` back.
 */
type LastValue<V> =
  V extends Observable<any> ? (V extends infer Source ? ValueOf<Source> : never) : V;

type ValueOf<Source> = Source extends Observable<infer Value> ? Value : never;

/** Runs hooks. Inject it wherever a module opens an extension point. */
export class HooksService {
  /** @internal */
  constructor(private readonly runtime: HooksRuntime) {
    if (runtime) return;
    throw new HooksError(
      'HOOKS_DUPLICATE_ROOT',
      '`HooksService` cannot be built on its own. Take it out of `providers`, and import `HooksModule`.',
    );
  }

  /** Awaits each action in order, passing on what it returns, and resolves with the last value. */
  runHook<T extends object>(hook: T, options?: RunOptions): Promise<T> {
    // Written out, since the closure of `promised` would be a fair part of a short run's time.
    try {
      return Promise.resolve(this.runtime.runnerFor(hook).run(hook, options, false) as T);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Like `runHook`, without waiting. It throws if an action would have to be waited for. */
  runHookSync<T extends object>(hook: T, options?: RunOptions): T {
    return this.runtime.runnerFor(hook).run(hook, options, true) as T;
  }

  /**
   * Runs the actions, then `operation` on their value, and resolves with its result. If the
   * operation fails, the actions are rolled back.
   */
  runAround<T extends object, R>(
    hook: T,
    operation: (value: T) => R,
    options?: RunOptions,
  ): Promise<Settled<R>> {
    return promised(
      () => this.runtime.runnerFor(hook).runAround(hook, operation, options) as Settled<R>,
    );
  }

  /** Gives every action the same hook, and lists what they return. */
  collect<T extends object>(
    hook: T,
    options?: CollectOptions,
  ): Promise<CollectResult<T extends CollectHook<infer R> ? R : unknown>> {
    return promised(() => this.runtime.runnerFor(hook).collect(hook, options) as never);
  }

  /** Like `runHook`, and also tells what became of each action and how long it took. */
  runWithReport<T extends object>(hook: T, options?: RunOptions): Promise<RunReport<T>> {
    return promised(() => this.runtime.runnerFor(hook).runWithReport(hook, options) as never);
  }

  /**
   * Calls `work` in a database transaction, with the ORM's own handle, and resolves only if that has
   * committed. The runs inside it join it, so a save, its actions and its jobs succeed or fail
   * together. Inside another transaction, it is a savepoint.
   */
  async transaction<R>(
    work: (transaction: TransactionHandle) => R,
    options: TransactionOptions = {},
  ): Promise<Settled<R>> {
    checkWork(OWNER, work);
    checkOptions<TransactionOptions>(OWNER, options, TRANSACTION_RULES);
    return this.runtime.requireTransactions().run(work, options) as Promise<Settled<R>>;
  }

  /**
   * For a transaction that something else opens: put that inside `work`.
   * Settles as `work` does. The runs inside it wait for that outcome: if it resolves their jobs are
   * handed off, and if it rejects they are rolled back.
   */
  async unitOfWork<R>(work: () => R, options: UnitOfWorkOptions = {}): Promise<Settled<R>> {
    const owner = '`unitOfWork()`';
    checkWork(owner, work);
    checkOptions<UnitOfWorkOptions>(owner, options, { independent: aBoolean });
    const { units } = this;
    const result = units ? units.run(work, options.independent ?? false) : settle(work());
    return result as Promise<Settled<R>>;
  }

  /**
   * Absent while Nest is building providers. A factory may use a transaction, but no hook runs in it.
   * @internal
   */
  get units(): UnitsOfWork | undefined {
    return this.runtime.units;
  }

  /**
   * Absent in an app that has no database, and while Nest is building providers.
   * @internal
   */
  get transactions(): Transactions | undefined {
    return this.runtime.transactions;
  }

  /** Adds an after-commit action at run time, and returns the function that removes it. */
  on<T extends object>(
    hookClass: HookClass<T>,
    action: AfterCommitFunction<T>,
    options: AfterCommitOptions<T>,
  ): () => void;
  /** Adds an action at run time, and returns the function that removes it. */
  on<T extends object>(
    hookClass: HookClass<T>,
    action: ActionFunction<T>,
    options?: ActionOptions<T>,
  ): () => void;
  on(hookClass: HookClass, action: unknown, options: ActionOptions = {}): () => void {
    const remove = (): void => this.runtime.remove(added);
    const added = functionAction(hookClass, action, options, remove);
    this.runtime.add(added);
    return remove;
  }

  /** Lists the actions of every hook, or of one, in run order. `formatHooks` draws the list. */
  describe(hookClass?: HookClass): HookDescription[] {
    if (hookClass !== undefined) checkHookClass('`describe()`', hookClass);
    return this.runtime.describe(hookClass);
  }

  /** Resolves when the jobs that are due in this process are done, and the outbox rows that it wrote. */
  async drain(): Promise<void> {
    await this.runtime.drain();
  }
}

function checkWork(owner: string, work: unknown): void {
  if (typeof work === 'function') return;
  throw invalidOption(
    owner,
    `the work must be a function, not ${kindOf(work)}. Pass it; do not call it.`,
  );
}
