import type { PendingEffects } from '../effects/pending-effects.js';
import { watchSignal } from '../support/abort.js';
import { ignore, type Failure } from '../support/eventual.js';

/** Whether a run is aborted, by its caller's signal or from within, and who is to hear of it. */
export class AbortState {
  private failure: Failure | undefined = undefined;
  private listeners: ((reason: unknown) => void)[] | undefined = undefined;

  constructor(private readonly signal: AbortSignal | undefined) {}

  /** The signal is polled, since listening to it costs more than a short run. */
  get aborted(): Failure | undefined {
    if (this.signal?.aborted) this.abort(undefined);
    return this.failure;
  }

  /** The first reason stands. */
  abort(reason: unknown): void {
    if (this.failure) return;
    const error: unknown = this.signal?.aborted ? this.signal.reason : reason;
    this.failure = { error };
    this.listeners?.forEach((listener) => listener(error));
  }

  /** Listens until `effects` have ended. */
  onAbort(listener: (reason: unknown) => void, effects: PendingEffects): void {
    if (this.aborted) return listener(this.aborted.error);
    if (this.signal && !this.listeners) {
      const fn = watchSignal(this.signal, (reason) => this.abort(reason));
      // As if added first, so that the signal is heard during every other callback.
      effects.add({ kind: 'cleanup', fn, onError: ignore }, 0);
    }
    this.listeners ??= [];
    this.listeners.push(listener);
  }
}
