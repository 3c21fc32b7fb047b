import { nextTurn } from '../../../support/timers.js';

/** In milliseconds. */
const SLICE = 2;

/** Jobs that never wait would follow each other without a break, for requests and for the next claim. */
export class TimeSlice {
  private endsAt: number | undefined;

  constructor(private readonly onNextSlice: () => void) {}

  /** Once it has said no, `onNextSlice` follows in the next turn of the event loop. */
  hasTime(now: number): boolean {
    if (this.endsAt !== undefined) return now < this.endsAt;
    this.endsAt = now + SLICE;
    void nextTurn().then(() => {
      this.endsAt = undefined;
      this.onNextSlice();
    });
    return true;
  }
}
