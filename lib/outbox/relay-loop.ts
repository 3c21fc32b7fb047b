import { nextTurn } from '../support/timers.js';

/** `again` is at once. `soon` is after a pause that doubles each time. `idle` is at the next poll. */
export type NextPass = 'again' | 'soon' | 'idle';

const FIRST_PAUSE = 4;

/** Runs passes one at a time: when woken, when the last one asks for it, and at each poll. */
export class RelayLoop {
  private running: Promise<void> | undefined;
  private following: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private pause = FIRST_PAUSE;
  private polledAt = -Infinity;
  private closed = false;

  constructor(
    private readonly pollInterval: number,
    /** Never rejects. */
    private readonly pass: (isPoll: boolean) => Promise<NextPass>,
    private readonly needsPolling: () => boolean,
  ) {}

  /** Resolves when a pass that has begun after this call has ended. */
  wake(): Promise<void> {
    return (this.following ??= (this.running ?? Promise.resolve()).then(nextTurn).then(() => {
      this.following = undefined;
      return (this.running = this.runPass());
    }));
  }

  /** Resolves when the pass that is under way or next has ended, without asking for one. */
  async whenIdle(): Promise<void> {
    await (this.following ?? this.running);
  }

  /** Like `wake`, for news that may take a moment to show in the table. */
  nudge(): void {
    this.pause = FIRST_PAUSE;
    void this.wake();
  }

  /** Makes sure that a poll is coming. */
  keepPolling(): void {
    if (!this.timer && !this.following && !this.running) this.setTimer(this.pollInterval);
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private async runPass(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.closed) return;
    // A timer may fire a millisecond early.
    const isPoll = performance.now() - this.polledAt >= this.pollInterval - 2;
    if (isPoll) this.polledAt = performance.now();
    const next = await this.pass(isPoll);
    this.running = undefined;

    const untilPoll = Math.max(0, this.polledAt + this.pollInterval - performance.now());
    if (next === 'again') this.nudge();
    else if (next === 'soon' && this.pause < untilPoll) this.setTimer((this.pause *= 2) / 2);
    else if (next === 'soon' || this.needsPolling()) this.setTimer(Math.ceil(untilPoll));
  }

  private setTimer(ms: number): void {
    if (this.closed) return;
    this.timer = setTimeout(() => void this.wake(), ms);
  }
}
