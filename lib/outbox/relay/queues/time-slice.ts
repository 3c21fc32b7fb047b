import { nextTurn } from '../../../support/timers.js';

/** In milliseconds. */
const SLICE = 2;

/** Jobs that never wait would follow each other without a break, for requests and for the next claim. */
export class TimeSlice {
  private endsAt: number | undefined;

  constructor(private readonly onNextSlice: () => void) {}

  /** Once it has said no, `onNextSlice` follows in a later turn of the event loop. */
  hasTime(now: number): boolean {
    if (this.endsAt === undefined) void this.begin(now + SLICE, nextTurn());
    return now < this.endsAt!;
  }

  /** There is no time in this turn or the next, unless a slice has begun already. */
  skip(): void {
    if (this.endsAt === undefined) void this.begin(-Infinity, nextTurn().then(nextTurn));
  }

  private async begin(endsAt: number, next: Promise<void>): Promise<void> {
    this.endsAt = endsAt;
    await next;
    this.endsAt = undefined;
    this.onNextSlice();
  }
}
