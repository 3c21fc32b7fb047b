import { HooksError } from '../../../support/errors.js';
import { ignore, settlesWithin } from '../../../support/eventual.js';
import { sleep } from '../../../support/timers.js';
import type { Session } from '../session.js';
import type { Probe } from './probe.js';

const ANSWER_TIMEOUT = 2000;
const ANSWER_WAITS = 4;
const PAUSE_BETWEEN_LOOKS = 5;
const FIRST_PAUSE_BETWEEN_PROOFS = 500;
/** How often a change is made, if others keep getting in its way. */
export const MOST_TRIES = 5;

/** The app's one connection is in somebody's transaction. That is no fault: the relay tries again. */
export class ConnectionInUse extends Error {}

/**
 * - `pool`: each transaction has a connection to itself, and others are left.
 * - `poolOfOne`: a statement waits while a transaction has the connection.
 * - `shared`: a statement falls into whatever transaction is open.
 * - `unknown`: any of these. It is treated as `shared`, which is safe for all, but slower.
 */
export type Connections = 'pool' | 'poolOfOne' | 'shared' | 'unknown';

/** Keeps the root client's statements out of the users' transactions. A pool does that by itself. */
export class RootClient {
  private connections: Connections = 'unknown';
  private proof: Promise<void> | undefined;
  private pauseBetweenProofs = FIRST_PAUSE_BETWEEN_PROOFS;
  private nextProofAt = Infinity;

  constructor(
    private readonly root: Session,
    private readonly probe: Probe,
  ) {}

  get hasOneConnection(): boolean {
    return this.connections !== 'pool';
  }

  /** Takes what the adapter knows. If that is nothing, it asks the database. */
  async inspect(known: Connections): Promise<void> {
    if (known === 'unknown') await this.lookForPool();
    else this.connections = known;
  }

  /** A pool may have been busy, or still connecting. So it is asked again, ever more rarely. */
  lookAgainIfDue(): void {
    if (this.connections !== 'unknown' || performance.now() < this.nextProofAt) return;
    this.pauseBetweenProofs *= 2;
    this.nextProofAt = Infinity;
    void this.turnsOutToBePool();
  }

  async throwIfInTransaction(): Promise<void> {
    if (await this.isInUse()) throw new ConnectionInUse();
  }

  async changeAlone(
    change: () => Promise<void>,
    hasLasted: () => Promise<boolean>,
    timeout: number,
  ): Promise<void> {
    if (!this.hasOneConnection) return change();
    await this.awaitNoTransaction(timeout);
    if (this.connections === 'poolOfOne') return change();
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      await change();
      await this.awaitNoTransaction(timeout);
      // On a pool no rollback has undone the change. Another app has been quick to act on it.
      if (!this.hasOneConnection || (await hasLasted()) || (await this.turnsOutToBePool())) return;
    }
    throw new Error("Other transactions on the app's one connection kept rolling the change back.");
  }

  async awaitNoTransaction(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    let isInUse = this.isInUse();
    for (;;) {
      const isAnswered = await isAnsweredSoon(isInUse);
      if (isAnswered && !(await isInUse)) return;
      if (performance.now() > deadline) {
        throw new HooksError(
          'HOOKS_QUEUE_UNAVAILABLE',
          `The outbox has waited ${timeout} ms for a transaction on the app's one connection. End ` +
            'that transaction first, or give the outbox a pool. A run inside it needs ' +
            '`hooks.transaction`, or `{ transaction }`.',
        );
      }
      if (isAnswered) isInUse = sleep(PAUSE_BETWEEN_LOOKS).then(() => this.isInUse());
    }
  }

  private async isInUse(): Promise<boolean> {
    if (!this.hasOneConnection) return false;
    const isInUse = await this.probe.isInTransaction(this.root);
    // A pool gives no connection that is in a transaction, so there is no need to look now.
    if (!isInUse) this.lookAgainIfDue();
    return isInUse;
  }

  private async turnsOutToBePool(): Promise<boolean> {
    // A failure proves nothing, and the next statement will report it.
    await this.lookForPool().catch(ignore);
    return !this.hasOneConnection;
  }

  /** Calls that overlap share one look. */
  private async lookForPool(): Promise<void> {
    if (this.connections !== 'unknown') return;
    this.proof ??= this.provePool().finally(() => {
      this.proof = undefined;
    });
    await this.proof;
  }

  private async provePool(): Promise<void> {
    try {
      if (await this.probe.provePool()) this.connections = 'pool';
    } finally {
      this.nextProofAt = performance.now() + this.pauseBetweenProofs;
    }
  }
}

/** A pool gives no answer at all while transactions have all its connections. */
export async function isAnsweredSoon(statement: Promise<unknown>): Promise<boolean> {
  // In several waits, so that one pause of the process does not use up the time.
  for (let waits = 0; waits < ANSWER_WAITS; waits++) {
    if (await settlesWithin(statement, ANSWER_TIMEOUT / ANSWER_WAITS)) return true;
  }
  return false;
}
