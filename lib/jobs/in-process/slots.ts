/** Lets a number of jobs run at a time, and the others wait in order. */
export class Slots {
  private readonly waiting = new Set<() => void>();
  /** A new iterator would step over every deleted entry again. */
  private readonly cursor = this.waiting.values();
  private taken = 0;

  constructor(private readonly count: number) {}

  /** Calls `onTaken` once a slot is the caller's. The returned function withdraws from the wait. */
  take(onTaken: () => void): () => void {
    if (this.taken < this.count) {
      this.taken++;
      onTaken();
    } else {
      this.waiting.add(onTaken);
    }
    return () => this.waiting.delete(onTaken);
  }

  free(): void {
    if (this.waiting.size === 0) {
      this.taken--;
      return;
    }
    const next = this.cursor.next().value!;
    this.waiting.delete(next);
    next();
  }
}
