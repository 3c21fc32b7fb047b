import { ignore, type Failure } from '../support/eventual.js';
import type { Isolation, OpenedTransaction } from './driver.js';
import { takenAlong } from './errors.js';
import { Overlaps, type GoingRun, type Span } from './overlaps.js';

/** Who has opened a transaction. Of a foreign one, the library has only savepoints. */
export type Origin =
  | {
      readonly kind: 'own';
      readonly isolation: Isolation | undefined;
      readonly opened: OpenedTransaction;
    }
  /** `given` is the `{ transaction }` of a run. Without it, the transaction is ambient. */
  | { readonly kind: 'foreign'; readonly given: unknown };

/** Follows the end of a transaction of the library's own. */
export interface EndObserver {
  /** Called once the work has succeeded. What it throws fails the transaction. */
  beforeCommit(handle: unknown): Promise<void> | undefined;
  /** A `COMMIT` that the client has given up on may still take place. */
  onEnd(isCommitted: boolean): void;
}

/** What the scopes of one transaction share. */
export class Transaction {
  readonly overlaps = new Overlaps((hookName, cause) => this.fail(takenAlong(hookName, cause)));
  observer: EndObserver | undefined;
  /** Why it must not commit, whatever its work comes to. */
  private doom: Failure | undefined;
  private leftBehind = 0;

  constructor(readonly origin: Origin) {}

  /** Whether anything is still going that has a handle. */
  get isInUse(): boolean {
    return this.overlaps.runs.size > 0 || this.leftBehind > 0;
  }

  runsIn(scope: Span): GoingRun[] {
    return [...this.overlaps.runs].filter((run) => scope.contains(run.scope));
  }

  /** Nobody waits for `work` any more. If it is an action, its `run` goes on beside it. */
  leaveBehind(work: Promise<unknown>, run?: GoingRun): void {
    const count = (change: number): void => {
      this.leftBehind += change;
      if (run) run.leftBehind += change;
    };
    count(1);
    void work.catch(ignore).then(() => count(-1));
    if (run) this.overlaps.noteProgress(run);
  }

  fail(error: unknown): void {
    this.doom ??= { error };
  }

  throwIfFailed(): void {
    if (this.doom) throw this.doom.error;
  }
}
