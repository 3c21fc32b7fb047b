/** Milliseconds between two looks at the deadlines. One expires at most this much too late. */
const TICK = 250;

/**
 * Many deadlines on one timer, which is cheaper than a timer for each job. Time is counted in ticks,
 * so a process that was too busy to read Redis's answers does not blame Redis. Nor does a tick count
 * in which the oldest was cleared: Redis is then working through a burst, in order.
 */
export class Deadlines {
  private readonly dueAtTick = new Map<() => void, number>();
  private tick = 0;
  private oldestAtLastTick: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;

  get size(): number {
    return this.dueAtTick.size;
  }

  set(onExpired: () => void, ms: number): void {
    this.dueAtTick.set(onExpired, this.tick + 1 + Math.ceil(ms / TICK));
    this.timer ??= setInterval(() => this.advance(), TICK);
  }

  /** Says whether the deadline was still to come. */
  clear(onExpired: () => void): boolean {
    return this.dueAtTick.delete(onExpired);
  }

  /** Expires every deadline now, which leaves no timer behind. */
  expireAll(): void {
    this.expireUpTo(Infinity);
  }

  private advance(): void {
    const oldest = this.oldestAtLastTick;
    if (!oldest || this.dueAtTick.has(oldest)) this.tick++;
    this.expireUpTo(this.tick);
  }

  private expireUpTo(tick: number): void {
    for (const [onExpired, due] of this.dueAtTick) {
      if (due <= tick && this.clear(onExpired)) onExpired();
    }
    [this.oldestAtLastTick] = this.dueAtTick.keys();
    if (this.dueAtTick.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
