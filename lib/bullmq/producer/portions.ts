// Not the global one: with a user's fake timers, the rest of a burst would never be sent.
import { setImmediate } from 'node:timers';
import { promised } from '../../support/eventual.js';
import type { InFlight } from '../connection/in-flight.js';

const SMALLEST_PORTION = 100;

/** A portion is at least this share of what waits, so that slow turns do not limit the rate. */
const SHARE = 1 / 50;

/**
 * Starts the hand-offs of a burst in order, a portion in each turn of the event loop. So Redis works
 * on one portion while the next is made, and few of BullMQ's objects are in memory at a time.
 */
export class Portions {
  private readonly waiting: (() => void)[] = [];
  private startedThisTurn = 0;

  constructor(private readonly inFlight: InFlight) {}

  start(handOff: () => Promise<void>): Promise<void> {
    // Whenever any are waiting, this turn has had its portion. So none is overtaken.
    if (this.startedThisTurn >= SMALLEST_PORTION) {
      this.inFlight.begin();
      return new Promise((resolve) => this.waiting.push(() => resolve(promised(handOff))));
    }
    if (this.startedThisTurn++ === 0) setImmediate(this.nextTurn);
    return handOff();
  }

  private readonly nextTurn = (): void => {
    const portion = this.waiting.splice(0, Math.max(SMALLEST_PORTION, this.waiting.length * SHARE));
    this.startedThisTurn = portion.length;
    for (const start of portion) {
      start();
      this.inFlight.end();
    }
    if (portion.length > 0) setImmediate(this.nextTurn);
  };
}
