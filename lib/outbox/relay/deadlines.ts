import { ignore } from '../../support/eventual.js';

/** The kinds of work that go on side by side. One that hangs does not hold up the others. */
export type Lane = 'claim' | 'save' | 'renew' | 'read';

/** After a pause of the process, a timer fires before the answer that has come meanwhile is read. */
const LAST_CHANCE = 20;
/** After this many deadlines, the network has given a connection up, and its pool has another. */
const FORGET_AFTER = 60;

/** The database has not answered in time, or is not asked again so soon after that. */
export class Unanswered extends Error {}

interface HungCall {
  readonly lane: Lane;
  readonly since: number;
}

/**
 * Stops waiting for calls that get no answer. Each of those keeps one of the pool's connections. So
 * the lanes that hang try again one at a time, after a pause that grows with each try that hangs too.
 */
export class Deadlines {
  private readonly hung = new Set<HungCall>();
  /** The lanes whose latest call hangs. */
  private readonly stuck = new Set<Lane>();
  private isTrying = false;
  private tryAt = -Infinity;

  constructor(
    private readonly ms: number,
    private readonly onMissed: () => void,
  ) {}

  /** Rejects with `Unanswered` after the deadline. `call` may then still go on, and so may its statements. */
  async within<T>(lane: Lane, call: () => Promise<T>): Promise<T> {
    const isTry = this.stuck.has(lane);
    if (isTry && (this.isTrying || performance.now() < this.tryAt)) throw new Unanswered();
    if (isTry) this.isTrying = true;
    const answer = call();
    const isInTime = await this.isInTime(answer);
    if (isTry) this.isTrying = false;
    if (!isInTime) {
      void this.watch(lane, answer);
      throw new Unanswered();
    }
    if (isTry) this.stuck.delete(lane);
    return answer;
  }

  /** Its timers do not keep the process alive, after an app has closed over a call that hangs. */
  private isInTime(answer: Promise<unknown>): Promise<boolean> {
    return new Promise((resolve) => {
      let timer = setTimeout(() => {
        timer = setTimeout(resolve, LAST_CHANCE, false).unref();
      }, this.ms).unref();
      const onAnswer = (): void => {
        clearTimeout(timer);
        resolve(true);
      };
      answer.then(onAnswer, onAnswer);
    });
  }

  private async watch(lane: Lane, answer: Promise<unknown>): Promise<void> {
    const call = { lane, since: performance.now() };
    this.hung.add(call);
    this.stuck.add(lane);
    this.schedulePause();
    this.onMissed();

    await answer.catch(ignore);
    this.hung.delete(call);
    this.stuck.delete(lane);
    this.schedulePause();
  }

  private schedulePause(): void {
    const forgetBefore = performance.now() - FORGET_AFTER * this.ms;
    for (const call of this.hung) if (call.since < forgetBefore) this.hung.delete(call);
    const calls = [...this.hung];
    const repeats = calls.length - new Set(calls.map(({ lane }) => lane)).size;
    this.tryAt = repeats === 0 ? -Infinity : calls.at(-1)!.since + this.ms * 4 ** (repeats - 1);
  }
}
