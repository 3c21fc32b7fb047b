import { ignore, type Failure } from '../support/eventual.js';
import type { Isolation, OpenedTransaction } from './driver.js';
import { takenAlong } from './errors.js';

/** Who has opened a transaction. Of a foreign one, the library has only savepoints. */
export type Origin =
  | {
      readonly kind: 'own';
      readonly isolation: Isolation | undefined;
      readonly opened: OpenedTransaction;
    }
  /** `given` is the `{ transaction }` of a run. Without it, the transaction is ambient. */
  | { readonly kind: 'foreign'; readonly given: unknown };

/** The whole transaction, or one of its savepoints. */
export interface Span {
  contains(other: Span): boolean;
}

/** A run, from when it joins a transaction until it ends. */
export interface GoingRun {
  readonly hookName: string;
  readonly scope: Span;
  /** The run whose action has started this one. */
  readonly caller: GoingRun | undefined;
  /** How many of its actions it has stopped waiting for, though they go on. */
  leftBehind: number;
  abort(reason: unknown): void;
}

/**
 * What is going on in one transaction.
 *
 * A savepoint covers every statement of its connection, whoever has sent it. So it may roll back
 * only if all the runs around it did nothing but wait for it.
 */
export class Transaction {
  /** Why it must not commit, whatever its work comes to. */
  private doom: Failure | undefined;
  private readonly runs = new Set<GoingRun>();
  /** The open savepoints, each with the name of a hook that has run beside it, if one has. */
  private readonly savepoints = new Map<Span, string | undefined>();
  private leftBehind = 0;

  constructor(readonly origin: Origin) {}

  /** Whether anything is still going that has a handle. */
  get isInUse(): boolean {
    return this.runs.size > 0 || this.leftBehind > 0;
  }

  runsIn(scope: Span): GoingRun[] {
    return [...this.runs].filter((run) => scope.contains(run.scope));
  }

  addRun(run: GoingRun): void {
    this.runs.add(run);
    this.noteProgress(run);
  }

  removeRun(run: GoingRun): void {
    this.runs.delete(run);
    this.noteProgress(run);
  }

  /** Nobody waits for `work` any more. If it is an action, its `run` goes on beside it. */
  leaveBehind(work: Promise<unknown>, run?: GoingRun): void {
    const count = (change: number): void => {
      this.leftBehind += change;
      if (run) run.leftBehind += change;
    };
    count(1);
    void work.catch(ignore).then(() => count(-1));
    if (run) this.noteProgress(run);
  }

  /** `open` settles when the savepoint has ended. `opener` is the run whose action has asked for it. */
  async inSavepoint<T>(
    savepoint: Span,
    opener: GoingRun | undefined,
    open: () => Promise<T>,
  ): Promise<T> {
    this.savepoints.set(savepoint, this.runBeside(opener)?.hookName);
    try {
      return await open();
    } catch (error) {
      const beside = this.savepoints.get(savepoint);
      if (beside !== undefined) this.fail(takenAlong(beside, error));
      throw error;
    } finally {
      this.savepoints.delete(savepoint);
    }
  }

  fail(error: unknown): void {
    this.doom ??= { error };
  }

  throwIfFailed(): void {
    if (this.doom) throw this.doom.error;
  }

  /** A run that is going, and is not waiting for an action of `opener`. */
  private runBeside(opener: GoingRun | undefined): GoingRun | undefined {
    const waiting = new Set<GoingRun>();
    for (let run = opener; run && this.runs.has(run) && run.leftBehind === 0; run = run.caller) {
      waiting.add(run);
    }
    for (const run of this.runs) if (!waiting.has(run)) return run;
    return undefined;
  }

  private noteProgress(run: GoingRun): void {
    for (const [savepoint, beside] of this.savepoints) {
      if (beside !== undefined || savepoint.contains(run.scope)) continue;
      this.savepoints.set(savepoint, run.hookName);
    }
  }
}
