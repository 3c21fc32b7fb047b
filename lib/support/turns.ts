import { ignore } from './eventual.js';

/** Lets one piece of work run at a time, in the order of the calls. */
export class Turns {
  private latest: Promise<unknown> = Promise.resolve();

  take<T>(work: () => Promise<T>): Promise<T> {
    const result = this.latest.then(work);
    this.latest = result.then(ignore, ignore);
    return result;
  }
}
