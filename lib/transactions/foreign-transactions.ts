import { quoted } from '../support/text.js';
import { Turns } from '../support/turns.js';
import { Overlaps, type GoingRun, type Span } from './overlaps.js';

/** What is going on in a transaction that something else has opened. */
interface Foreign {
  readonly turns: Turns;
  readonly overlaps: Overlaps;
}

/** Stands for all of such a transaction. */
export const WHOLE: Span = { contains: () => true };

/** The transactions that something else has opened, by their handles. Only their owner can fail them. */
export class ForeignTransactions {
  private readonly known = new WeakMap<object, Foreign>();

  constructor(private readonly warn: (message: string) => void) {}

  runsIn(handle: unknown): Overlaps {
    return this.of(handle).overlaps;
  }

  /** Calls `open` once the savepoints that were asked for earlier have ended. */
  inSavepoint<T>(
    handle: unknown,
    savepoint: Span,
    opener: GoingRun | undefined,
    open: () => Promise<T>,
  ): Promise<T> {
    const { turns, overlaps } = this.of(handle);
    return turns.take(() => overlaps.inSavepoint(savepoint, opener, open));
  }

  private of(handle: unknown): Foreign {
    const key: object = Object(handle);
    let foreign = this.known.get(key);
    if (!foreign) {
      foreign = { turns: new Turns(), overlaps: new Overlaps((name) => this.warnOfLoss(name)) };
      this.known.set(key, foreign);
    }
    return foreign;
  }

  private warnOfLoss(hookName: string): void {
    this.warn(
      `A savepoint was rolled back while a run of ${quoted(hookName)} was going on beside it, and may ` +
        "have taken that run's writes and jobs along. Await the one before you start the other. If " +
        '`hooks.transaction` opens the outer transaction too, that fails in such a case.',
    );
  }
}
