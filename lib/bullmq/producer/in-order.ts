import { ignore } from '../../support/eventual.js';

/** Starts steps in the order of the calls, though each may first have to wait for something. */
export class InOrder {
  private waiting = 0;
  private last: Promise<unknown> = Promise.resolve();

  /** Whether a step that has nothing to wait for may start at once. */
  get isEmpty(): boolean {
    return this.waiting === 0;
  }

  /** A step waits until the one before has started, not until that has ended. */
  after<T>(needed: T | Promise<T>, step: (value: T) => Promise<unknown>): Promise<unknown> {
    this.waiting++;
    const outcome = Promise.resolve(needed);
    const mayStart = Promise.all([this.last, outcome.catch(ignore)]);
    // The step's promise is wrapped, or `started` would wait for the step to end.
    const started = mayStart.then(() => outcome).then((value) => ({ ended: step(value) }));
    const stopWaiting = (): void => {
      this.waiting--;
    };
    this.last = started.then(stopWaiting, stopWaiting);
    return started.then(({ ended }) => ended);
  }
}
