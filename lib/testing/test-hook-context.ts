import { HookContext } from '../runner/hook-context.js';
import { notAnUndo, perform, type Undo } from '../runner/undo.js';
import type { Failure } from '../support/eventual.js';

/** A `HookContext` for calling one action by hand, without Nest. */
export class TestHookContext extends HookContext {
  readonly signal: AbortSignal;
  readonly attempt: number;
  /** Whether the action has called `stop()`. */
  stopped = false;
  private readonly stack: Undo[] = [];

  constructor(options: { signal?: AbortSignal; attempt?: number } = {}) {
    super();
    this.signal = options.signal ?? new AbortController().signal;
    this.attempt = options.attempt ?? 1;
  }

  readonly stop = (): void => {
    this.stopped = true;
  };

  readonly onRollback = (rollback: (error: unknown) => unknown): void => {
    this.register('rollback', rollback);
  };

  readonly onCleanup = (cleanup: () => unknown): void => {
    this.register('cleanup', cleanup);
  };

  /** Ends as a failed run does: plays the rollbacks and the cleanups, last first. */
  rollback(error: unknown = new Error('The run failed.')): Promise<void> {
    return this.unwind({ error });
  }

  /** Ends as a successful run does: plays the cleanups only, last first. */
  cleanup(): Promise<void> {
    return this.unwind(undefined);
  }

  private register(kind: Undo['kind'], fn: Undo['fn']): void {
    if (typeof fn !== 'function') throw notAnUndo('The action', kind, fn);
    this.stack.push({ kind, fn });
  }

  /** A real run would report a failed entry. A test should fail on it, once all have been played. */
  private async unwind(failure: Failure | undefined): Promise<void> {
    const errors: unknown[] = [];
    for (let entry = this.stack.pop(); entry; entry = this.stack.pop()) {
      try {
        await perform(entry, failure);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 1) throw new AggregateError(errors, 'Several undo steps failed.');
    if (errors.length > 0) throw errors[0];
  }
}
