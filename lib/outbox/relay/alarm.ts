/** A timer that keeps the earliest of the times that it is set to. */
export class Alarm {
  private timer: NodeJS.Timeout | undefined;
  private ringsAt = Infinity;

  constructor(private readonly onRing: () => void) {}

  /** Unless it `keepsAlive`, the process may end before it rings. */
  ringWithin(ms: number, { keepsAlive = false } = {}): void {
    const at = performance.now() + ms;
    if (at < this.ringsAt) {
      clearTimeout(this.timer);
      this.ringsAt = at;
      this.timer = setTimeout(() => this.ring(), Math.max(0, Math.ceil(ms))).unref();
    }
    if (keepsAlive) this.timer?.ref();
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.ringsAt !== -Infinity) this.ringsAt = Infinity;
  }

  /** It never rings again. */
  stop(): void {
    this.ringsAt = -Infinity;
    this.cancel();
  }

  private ring(): void {
    this.cancel();
    this.onRing();
  }
}
