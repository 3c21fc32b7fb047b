import type { HookErrorInfo } from '../support/errors.js';
import { ignore, type Eventual, type Failure } from '../support/eventual.js';
import { runCallback, type Callback } from './callback.js';

/** A deferred action that did not become a job. */
export interface HandOffFailure extends HookErrorInfo {
  readonly cause: unknown;
}

/** The jobs of one run. */
export interface PendingJobs {
  /** Queues them. Never rejects. */
  handOff(): Promise<HandOffFailure[]>;
  /** Takes back what has been stored of them, if the work is rolled back. Never fails. */
  takeBack?(): Eventual<void>;
}

/** The success that after-commit actions have waited for. */
export interface Commit {
  /** Whose success it is: that of a run outside any unit, or that of an outermost unit. */
  readonly by: 'run' | 'unit';
  /** Whether its caller cannot wait. */
  readonly sync: boolean;
}

/** Calls an after-commit action. Never fails. */
export type AfterCommit = (commit: Commit) => Eventual<void>;

/** Work overlaps, so effects merge in another order than they were added in. This restores it. */
let added = 0;

const byOrder = (a: { order: number }, b: { order: number }): number => a.order - b.order;

/**
 * What waits for the outcome of some work: rollbacks, cleanups, jobs and after-commit actions. An
 * attempt, an interceptor's `next()`, a run and a unit of work each hold one. If the work succeeds, it
 * merges into that of the enclosing work.
 */
export class PendingEffects {
  private callbacks: { readonly callback: Callback; readonly order: number }[] = [];
  private jobs: { readonly jobs: PendingJobs; readonly order: number }[] = [];
  /** Made on demand, since every attempt has a `PendingEffects` and few have any of these. */
  declare private afterCommit?: { readonly call: AfterCommit; readonly order: number }[];
  /** Set once this has merged. What is added later goes there too. */
  private parent: PendingEffects | undefined = undefined;
  private keepsCleanups = false;
  private ending: { readonly failure: Failure | undefined; done: Eventual<void> } | undefined;
  private ended = false;

  /** Why the work has been rolled back, if it has. */
  get failure(): Failure | undefined {
    return this.parent ? this.parent.failure : this.ending?.failure;
  }

  /** Whether the end may call a user's function, which could start a run. */
  get callsUserCode(): boolean {
    return this.callbacks.length > 0 || this.afterCommit !== undefined;
  }

  /** Whether there is a rollback or an after-commit action. */
  get followsOutcome(): boolean {
    const isRollback = ({ callback }: { callback: Callback }): boolean =>
      callback.kind === 'rollback';
    return this.afterCommit !== undefined || this.callbacks.some(isRollback);
  }

  get hasJobs(): boolean {
    return this.jobs.length > 0;
  }

  /** Where the effects are now: these, or those of the same run that they have merged into. */
  get holder(): PendingEffects {
    return this.parent && !this.keepsCleanups ? this.parent.holder : this;
  }

  /** Callbacks run last first. One that comes after the end runs at once. */
  add(callback: Callback, order = ++added): void {
    const isKept = this.keepsCleanups && callback.kind === 'cleanup';
    if (this.parent && !isKept) this.parent.add(callback, order);
    else if (this.ended) void runCallback(callback, this.failure);
    else this.callbacks.push({ callback, order });
  }

  addJobs(jobs: PendingJobs): void {
    this.jobs.push({ jobs, order: ++added });
    if (jobs.takeBack) this.add({ kind: 'rollback', fn: () => jobs.takeBack!(), onError: ignore });
  }

  /** Removes the jobs, and gives them in the order in which their runs ended. */
  takeJobs(): PendingJobs[] {
    return this.jobs
      .splice(0)
      .sort(byOrder)
      .map(({ jobs }) => jobs);
  }

  addAfterCommit(call: AfterCommit, order = ++added): void {
    this.afterCommit ??= [];
    this.afterCommit.push({ call, order });
  }

  /** Removes the after-commit actions, and gives them in the order in which their runs reached them. */
  takeAfterCommit(): AfterCommit[] | undefined {
    return this.afterCommit
      ?.splice(0)
      .sort(byOrder)
      .map(({ call }) => call);
  }

  /** Leaves the effects to the outcome of `parent`, unless they have been rolled back already. */
  mergeInto(parent: PendingEffects, options?: { keepCleanups: true }): void {
    if (this.ending || this.parent) return;
    const { callbacks, jobs } = this;
    this.parent = parent;
    this.keepsCleanups = options?.keepCleanups ?? false;
    if (callbacks.length > 0) this.callbacks = [];
    if (jobs.length > 0) this.jobs = [];
    for (const { callback, order } of callbacks) this.add(callback, order);
    for (const entry of jobs) parent.jobs.push(entry);
    if (this.afterCommit === undefined) return;
    for (const { call, order } of this.afterCommit) parent.addAfterCommit(call, order);
    this.afterCommit = undefined;
  }

  /**
   * Runs the cleanups, and after a failure the rollbacks too, each awaited unless `sync`. Only the
   * first call counts. Never fails.
   */
  end(failure: Failure | undefined, sync: boolean): Eventual<void> {
    if (!this.ending) {
      this.ending = { failure, done: undefined };
      if (failure && this.afterCommit) this.afterCommit = undefined;
      if (this.callbacks.length > 1) this.callbacks.sort(byOrder);
      this.ending.done = this.runCallbacks(sync);
    }
    return this.ending.done;
  }

  private runCallbacks(sync: boolean): Eventual<void> {
    for (let entry = this.callbacks.pop(); entry; entry = this.callbacks.pop()) {
      const pending = runCallback(entry.callback, this.failure);
      if (pending && !sync) return pending.then(() => this.runCallbacks(sync));
      if (pending) entry.callback.onNotAwaited?.();
    }
    this.ended = true;
  }
}

/** Stands for the effects of work that has succeeded without having any. */
export const NO_EFFECTS = new PendingEffects();
void NO_EFFECTS.end(undefined, true);
