import { notACallback, type Callback } from '../effects/callback.js';
import { PendingEffects } from '../effects/pending-effects.js';
import { HookContext } from '../runner/hook-context.js';
import type { Failure } from '../support/eventual.js';
import type { TransactionHandle } from '../transactions/options.js';

/** A `HookContext` for calling one action by hand, without Nest. */
export class TestHookContext extends HookContext {
  readonly signal: AbortSignal;
  readonly attempt: number;
  override readonly jobId: string | undefined;
  override readonly transaction?: TransactionHandle;
  /** Whether the action has called `stop()`. */
  stopped = false;
  private effects = new PendingEffects();
  private readonly errors: unknown[] = [];

  constructor(
    options: { signal?: AbortSignal; attempt?: number; jobId?: string; transaction?: any } = {},
  ) {
    super();
    this.signal = options.signal ?? new AbortController().signal;
    this.attempt = options.attempt ?? 1;
    this.jobId = options.jobId;
    this.transaction = options.transaction;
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

  /** Ends as a failed run does: runs the rollbacks and the cleanups, last first. */
  rollback(error: unknown = new Error('The run failed.')): Promise<void> {
    return this.end({ error });
  }

  /** Ends as a successful run does: runs the cleanups only, last first. */
  cleanup(): Promise<void> {
    return this.end(undefined);
  }

  private register(kind: Callback['kind'], fn: Callback['fn']): void {
    if (typeof fn !== 'function') throw notACallback('The action', kind, fn);
    this.effects.add({ kind, fn, onError: (error) => this.errors.push(error) });
  }

  /** A real run would report a failed callback. A test should fail on it, once all have run. */
  private async end(failure: Failure | undefined): Promise<void> {
    await this.effects.end(failure, false);
    this.effects = new PendingEffects();
    const errors = this.errors.splice(0);
    if (errors.length > 1) throw new AggregateError(errors, 'Several undo steps failed.');
    if (errors.length > 0) throw errors[0];
  }
}
