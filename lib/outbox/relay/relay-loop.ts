import { nextTurn } from '../../support/timers.js';

const FIRST_PAUSE = 4;

/** A timer may fire this many milliseconds early. */
const TIMER_SLACK = 2;

/** Runs the relay's passes one at a time: when woken, at each poll, and soon after one that asks for it. */
export class RelayLoop {
  private running: Promise<void> | undefined;
  private following: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private pollAt = Infinity;
  /** An app that has not started polls only until the rows that it knows of are due. */
  private pollUntil = -Infinity;
  private repeatAt = Infinity;
  private pause = FIRST_PAUSE;
  private hasTimers = true;

  constructor(
    private readonly pollInterval: number,
    /** Says whether it is to be repeated soon. Never rejects. */
    private readonly pass: (isPoll: boolean) => Promise<boolean>,
  ) {}

  /** Resolves when a pass that has begun after this call has ended. */
  wake(): Promise<void> {
    this.pause = FIRST_PAUSE;
    return this.queuePass();
  }

  /** Resolves when the pass that is under way or next has ended, without asking for one. */
  async whenIdle(): Promise<void> {
    await (this.following ?? this.running);
  }

  startPolling(): void {
    this.pollUntil = Infinity;
    this.pollAt = performance.now();
    void this.wake();
  }

  /** Brings the next poll forward, for a row that is due in `ms`. */
  pollWithin(ms: number): void {
    const now = performance.now();
    this.pollUntil = Math.max(this.pollUntil, now + ms);
    this.pollAt = Math.min(this.pollAt, now + Math.min(ms, this.pollInterval));
    this.setTimer();
  }

  /** From now on, a pass runs only when woken. */
  stopTimers(): void {
    this.hasTimers = false;
    clearTimeout(this.timer);
  }

  private queuePass(): Promise<void> {
    this.following ??= (this.running ?? Promise.resolve()).then(nextTurn).then(() => {
      this.following = undefined;
      this.running = this.runPass();
      return this.running;
    });
    return this.following;
  }

  private async runPass(): Promise<void> {
    const now = performance.now();
    const isPoll = this.hasTimers && now >= this.pollAt - TIMER_SLACK;
    if (isPoll) this.pollAt = now < this.pollUntil ? now + this.pollInterval : Infinity;
    const isToBeRepeated = await this.pass(isPoll);
    this.running = undefined;

    this.repeatAt = isToBeRepeated ? performance.now() + this.pause : Infinity;
    if (isToBeRepeated) this.pause = Math.min(2 * this.pause, this.pollInterval);
    this.setTimer();
  }

  private setTimer(): void {
    clearTimeout(this.timer);
    const wait = Math.min(this.pollAt, this.repeatAt) - performance.now();
    // A pass sets the timer when it ends.
    if (!this.hasTimers || wait === Infinity || this.running || this.following) return;
    this.timer = setTimeout(() => void this.queuePass(), Math.max(0, Math.ceil(wait)));
    if (this.pollUntil !== Infinity) this.timer.unref();
  }
}
