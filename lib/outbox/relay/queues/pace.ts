/** The moment that a queue claims ahead for, in milliseconds. A job that takes longer is not quick. */
const MOMENT = 100;

/** Counts the quick jobs of the last moment. A queue expects to start as many in the next. */
export class Pace {
  wasLatestQuick = false;
  private count = 0;
  private countedAt = 0;

  get expected(): number {
    return Math.round(this.countAt(performance.now()));
  }

  noteJob(startedAt: number, endedAt: number): void {
    this.wasLatestQuick = endedAt - startedAt <= MOMENT;
    if (!this.wasLatestQuick) return;
    this.count = this.countAt(endedAt) + 1;
    this.countedAt = endedAt;
  }

  reset(): void {
    this.count = 0;
  }

  /** A job counts for less and less as time passes. */
  private countAt(now: number): number {
    return this.count * Math.exp((this.countedAt - now) / MOMENT);
  }
}
