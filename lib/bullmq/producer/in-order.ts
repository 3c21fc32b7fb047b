import { ignore } from '../../support/eventual.js';

/** Starts steps in the order of the calls, though each may first have to wait for something. */
export class InOrder {
  private waiting = 0;
  private last: Promise<unknown> = Promise.resolve();

  /** Whether a step that has nothing to wait for may start at once. */
  get isClear(): boolean {
    return this.waiting === 0;
  }

  /** A step waits until the one before has started, not until that has ended. */
  after<T>(needed: T | Promise<T>, step: (value: T) => Promise<unknown>): Promise<unknown> {
    this.waiting++;
    const outcome = Promise.resolve(needed);
    const turn = Promise.all([this.last, outcome.catch(ignore)]);
    const started = turn.then(() => outcome).then((value) => ({ ended: step(value) }));
    const leave = (): number => this.waiting--;
    this.last = started.then(leave, leave);
    return started.then(({ ended }) => ended);
  }
}
