/** Lets a number of jobs run at a time, and the others wait in order. */
export class Slots {
  private readonly waiting = new Set<() => void>();
  private taken = 0;

  constructor(private readonly count: number) {}

  get waitingCount(): number {
    return this.waiting.size;
  }

  /** Calls `onTaken` once a slot is the caller's. The returned function withdraws from the wait. */
  take(onTaken: () => void): () => void {
    if (this.taken < this.count) {
      this.taken++;
      onTaken();
    } else this.waiting.add(onTaken);
    return () => this.waiting.delete(onTaken);
  }

  free(): void {
    const [next] = this.waiting;
    if (!next) return void this.taken--;
    this.waiting.delete(next);
    next();
  }
}
