import type { Eventual, Failure } from '../support/eventual.js';
import { runCallback, type Callback } from './callback.js';

/** The jobs of one run. */
export interface PendingJobs {
  /** Queues them. `result` is what the caller is about to get, for the error if that fails. */
  handOff(result: unknown): Promise<void>;
}

/** Work overlaps, so effects merge in another order than they were added in. This restores it. */
let added = 0;

/**
 * What waits for the outcome of some work: rollbacks, cleanups and jobs. An attempt, an interceptor's
 * `next()` and a run each hold one. If the work succeeds, it merges into that of the enclosing work.
 */
export class PendingEffects {
  private callbacks: { readonly callback: Callback; readonly order: number }[] = [];
  jobs: PendingJobs | undefined = undefined;
  /** Set once this has merged. What is added later goes there too. */
  private parent: PendingEffects | undefined = undefined;
  private ending: { readonly failure: Failure | undefined; done: Eventual<void> } | undefined;
  private ended = false;

  /** Why the work has been rolled back, if it has. */
  get failure(): Failure | undefined {
    return this.parent ? this.parent.failure : this.ending?.failure;
  }

  /** Callbacks run last first. One that comes after the end runs at once. */
  add(callback: Callback, order = ++added): void {
    if (this.parent) this.parent.add(callback, order);
    else if (this.ended) void runCallback(callback, this.failure);
    else this.callbacks.push({ callback, order });
  }

  /** Leaves everything to the outcome of `parent`, unless it has been rolled back already. */
  mergeInto(parent: PendingEffects): void {
    if (this.ending || this.parent) return;
    this.parent = parent;
    for (const { callback, order } of this.callbacks) parent.add(callback, order);
    this.callbacks = [];
    parent.jobs ??= this.jobs;
  }

  /**
   * Runs the cleanups, and after a failure the rollbacks too, each awaited unless `sync`. Only the
   * first call counts. Never fails.
   */
  end(failure: Failure | undefined, sync: boolean): Eventual<void> {
    if (!this.ending) {
      this.ending = { failure, done: undefined };
      this.callbacks.sort((a, b) => a.order - b.order);
      this.ending.done = this.unwind(sync);
    }
    return this.ending.done;
  }

  private unwind(sync: boolean): Eventual<void> {
    for (let entry = this.callbacks.pop(); entry; entry = this.callbacks.pop()) {
      const pending = runCallback(entry.callback, this.failure);
      if (pending && !sync) return pending.then(() => this.unwind(sync));
      if (pending) entry.callback.onNotAwaited?.();
    }
    this.ended = true;
  }
}

/** Stands for the effects of work that has succeeded without having any. */
export const NO_EFFECTS = new PendingEffects();
void NO_EFFECTS.end(undefined, true);
