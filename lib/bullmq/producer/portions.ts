// Not the global one: with a user's fake timers, the rest of a burst would never be sent.
import { setImmediate } from 'node:timers';
import type { InFlight } from '../connection/in-flight.js';

const SMALLEST_PORTION = 100;

/** A portion is at least this share of what waits, so that slow turns do not limit the rate. */
const SHARE = 1 / 50;

/**
 * Starts the hand-offs of a burst in order, a portion in each turn of the event loop. So Redis works
 * on one portion while the next is made, and few of BullMQ's objects are in memory at a time.
 */
export class Portions<HandOff> {
  private readonly waiting: HandOff[] = [];
  private startedThisTurn = 0;

  constructor(
    private readonly inFlight: InFlight,
    /** Never throws. */
    private readonly start: (handOff: HandOff) => void,
  ) {}

  add(handOff: HandOff): void {
    // Whenever any are waiting, this turn has had its portion. So none is overtaken.
    if (this.startedThisTurn >= SMALLEST_PORTION) {
      this.inFlight.begin();
      this.waiting.push(handOff);
      return;
    }
    if (this.startedThisTurn++ === 0) setImmediate(this.nextTurn);
    this.start(handOff);
  }

  private readonly nextTurn = (): void => {
    const portion = this.waiting.splice(0, Math.max(SMALLEST_PORTION, this.waiting.length * SHARE));
    this.startedThisTurn = portion.length;
    for (const handOff of portion) {
      this.start(handOff);
      this.inFlight.end();
    }
    if (portion.length > 0) setImmediate(this.nextTurn);
  };
}
