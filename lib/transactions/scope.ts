import type { UnitOfWork } from '../effects/unit-of-work.js';
import { AsyncVariable } from '../support/async-variable.js';
import { after, ignore, promised, settle } from '../support/eventual.js';
import { Turns } from '../support/turns.js';
import type { OpenedTransaction } from './driver.js';
import { leftRunning, runOf, savepointOf, startedLate, unitOf } from './errors.js';
import type { GoingRun, Span } from './overlaps.js';
import type { Transaction } from './transaction.js';

export type Work = (handle: any) => unknown;

/** A run that has joined a `hooks.transaction`. */
export interface Participant extends GoingRun {
  readonly scope: Scope;
  /** What its actions get as `context.transaction`. */
  readonly handle: unknown;
}

/** A savepoint that is open, or is waiting for its turn. */
interface Inner {
  /** Of the run whose action has asked for it. */
  readonly hookName: string | undefined;
  readonly ended: Promise<unknown>;
}

/** The work of one `hooks.transaction`: in a transaction, or in a savepoint of one. */
export class Scope implements Span {
  /** While it is `ending`, the work is over and the database has yet to answer. */
  state: 'open' | 'ending' | 'kept' | 'undone' = 'open';
  private opened: OpenedTransaction | undefined;
  private readonly turns = new Turns();
  private readonly inner = new Map<Scope, Inner>();
  /** The plain units inside it that hold the effects of a run, each with the name of that hook. */
  private readonly units = new Map<UnitOfWork, string>();
  private readonly statements = new Set<Promise<unknown>>();
  private flushing: Promise<void> | undefined;
  private readonly isInFlush = new AsyncVariable<true>();
  private stopWaiting: (error: unknown) => void = ignore;

  constructor(
    readonly transaction: Transaction,
    readonly parent: Scope | undefined,
  ) {}

  get handle(): unknown {
    return this.opened?.handle;
  }

  /** The scope that has its writes now, if they can still be changed. */
  get holder(): Scope | undefined {
    if (this.state === 'kept') return this.parent?.holder;
    return this.state === 'open' ? this : undefined;
  }

  get hasOpenSavepoint(): boolean {
    return this.inner.size > 0;
  }

  contains(other: Scope): boolean {
    return other === this || (other.parent !== undefined && this.contains(other.parent));
  }

  /** Calls the work, and settles once nothing else is going on in this scope. */
  async perform(opened: OpenedTransaction, work: Work): Promise<unknown> {
    this.state = 'open';
    this.opened = opened;
    let result: unknown;
    let leftover: unknown;
    try {
      result = await this.waitFor(() => work(opened.handle));
      if (opened.flush && this.findLeftover() === undefined) await opened.flush();
    } finally {
      leftover = await this.end();
      if (this.transaction.origin.kind === 'own' && !this.parent && this.transaction.isInUse) {
        opened.cutOff?.();
      }
    }
    if (!this.parent) this.transaction.throwIfFailed();
    if (leftover) throw leftover;
    if (!this.parent) await this.transaction.observer?.beforeCommit(opened.handle);
    return result;
  }

  /** The client has ended it, or has given it up. */
  endAs(state: 'kept' | 'undone'): void {
    this.state = state;
    if (!this.parent) this.transaction.observer?.onEnd(state === 'kept');
  }

  /** Calls `open` once the savepoints that were asked for earlier have ended. */
  inTurn<T>(savepoint: Scope, hookName: string | undefined, open: () => Promise<T>): Promise<T> {
    const openInTurn = (): Promise<T> =>
      this.turns.take(async () => {
        if (this.state !== 'open') throw startedLate(savepointOf(hookName));
        return open();
      });
    const ended = promised(() => after(this.flushAhead(), openInTurn)).finally(() =>
      this.inner.delete(savepoint),
    );
    this.inner.set(savepoint, { hookName, ended });
    return ended;
  }

  /** The work must not end before this unit does. */
  expectEndOf(unit: UnitOfWork, hookName: string): void {
    this.units.set(unit, hookName);
  }

  /** The scope does not end before these statements of the outbox have their answer. */
  async holdOpenFor(statements: Promise<void>): Promise<void> {
    this.statements.add(statements);
    await statements.finally(() => this.statements.delete(statements));
  }

  /** Sends statements that no savepoint inside this scope may undo. */
  betweenSavepoints(send: () => Promise<void>): Promise<void> {
    return this.holdOpenFor(this.turns.take(send));
  }

  /** Ends a savepoint whose work is still going. */
  abandon(error: unknown): void {
    this.stopWaiting(error);
  }

  /**
   * The ORM sends the changes that it has kept before it opens a savepoint. Their entity events may
   * run hooks, which must be over by then, and which may want a savepoint of their own first.
   */
  private flushAhead(): Promise<void> | undefined {
    const { opened } = this;
    if (!opened?.flush || this.isInFlush.getStore()) return undefined;
    if (this.inner.size === 0) this.flushing = this.isInFlush.run(true, () => opened.flush!());
    return this.flushing;
  }

  /** The scope around this one may end first. Then the work is left behind. */
  private waitFor(work: () => unknown): Promise<unknown> {
    if (this.parent && this.parent.state !== 'open') throw startedLate(savepointOf(undefined));
    return new Promise((resolve, reject) => {
      const going = promised(() => settle(work()));
      going.then(resolve, reject);
      const stopWaiting = (error: unknown): void => {
        this.transaction.leaveBehind(going);
        reject(error);
      };
      // Written into the assignment, V8 would make it in its old heap.
      this.stopWaiting = stopWaiting;
    });
  }

  private findLeftover(): string | undefined {
    const [run] = this.transaction.runsIn(this);
    if (run) return runOf(run.hookName);
    const [savepoint] = this.inner.values();
    if (savepoint) return savepointOf(savepoint.hookName);
    for (const [unit, hookName] of this.units) if (!unit.outcome) return unitOf(hookName);
    return undefined;
  }

  /**
   * Stops what the work has left running, and gives the error for that. It may go on writing through
   * its handle, also after a savepoint's rollback, so the whole transaction fails.
   */
  private async end(): Promise<unknown> {
    this.state = 'ending';
    const { transaction, inner } = this;
    const leftover = this.findLeftover();
    const error = leftover === undefined ? undefined : leftRunning(leftover);
    if (error) {
      transaction.fail(error);
      for (const run of transaction.runsIn(this)) run.abort(error);
      // Innermost first, or an ORM that counts its savepoints would take the rollback for theirs.
      for (const savepoint of inner.keys()) savepoint.abandon(error);
      await Promise.allSettled([...inner.values()].map(({ ended }) => ended));
    }
    if (this.statements.size > 0) await Promise.allSettled(this.statements);
    return error;
  }
}
