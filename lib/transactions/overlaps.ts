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
 * The runs and the savepoints that are going on in one transaction.
 *
 * A savepoint covers every statement of its connection, whoever has sent it. So it may roll back
 * only if all the runs around it did nothing but wait for it.
 */
export class Overlaps {
  private readonly going = new Set<GoingRun>();
  /** The open savepoints, each with the name of a hook that has run beside it, if one has. */
  private readonly savepoints = new Map<Span, string | undefined>();

  constructor(private readonly onTakenAlong: (hookName: string, cause: unknown) => void) {}

  get runs(): ReadonlySet<GoingRun> {
    return this.going;
  }

  add(run: GoingRun): void {
    this.going.add(run);
    this.noteProgress(run);
  }

  remove(run: GoingRun): void {
    this.going.delete(run);
    this.noteProgress(run);
  }

  /** The run is no longer just waiting for the savepoints that are open. */
  noteProgress(run: GoingRun): void {
    for (const [savepoint, beside] of this.savepoints) {
      if (beside !== undefined || savepoint.contains(run.scope)) continue;
      this.savepoints.set(savepoint, run.hookName);
    }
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
      if (beside !== undefined) this.onTakenAlong(beside, error);
      throw error;
    } finally {
      this.savepoints.delete(savepoint);
    }
  }

  /** A run that is going, and is not waiting for an action of `opener`. */
  private runBeside(opener: GoingRun | undefined): GoingRun | undefined {
    const waiting = new Set<GoingRun>();
    for (let run = opener; run && this.going.has(run) && run.leftBehind === 0; run = run.caller) {
      waiting.add(run);
    }
    for (const run of this.going) if (!waiting.has(run)) return run;
    return undefined;
  }
}
