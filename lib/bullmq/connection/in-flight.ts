import { setImmediate, setTimeout } from 'node:timers/promises';

/** Counts the exchanges with Redis that closing should not cut short. */
export class InFlight {
  private count = 0;

  begin(): void {
    this.count++;
  }

  readonly end = (): void => {
    this.count--;
  };

  track<T>(exchange: Promise<T>): Promise<T> {
    this.begin();
    exchange.then(this.end, this.end);
    return exchange;
  }

  /** Waits for at most `ms`. It polls, so that an exchange has nobody to tell when it ends. */
  async whenIdle(ms: number): Promise<void> {
    const deadline = performance.now() + ms;
    // One exchange leads to the next within a turn of the event loop, which is not yet idle.
    await setImmediate();
    while (this.count > 0 && performance.now() < deadline) await setTimeout(5);
  }
}
