import { nextTurn } from '../../support/timers.js';
import { Alarm } from './alarm.js';
import type { PassResult } from './database-calls.js';
import type { RelayContext } from './relay-context.js';

const FIRST_PAUSE = 4;

/** Runs passes one at a time: when woken, and again after one that could not do its work. */
export class Loop {
  private running: Promise<PassResult> | undefined;
  private following: Promise<PassResult> | undefined;
  private pause = FIRST_PAUSE;
  private readonly alarm = new Alarm(() => void this.queuePass());

  constructor(
    private readonly context: RelayContext,
    /** Never rejects. */
    private readonly pass: () => Promise<PassResult>,
  ) {}

  /** Gives the result of a pass that has begun after this call. */
  wake(): Promise<PassResult> {
    this.pause = FIRST_PAUSE;
    return this.queuePass();
  }

  /** For work that is sure to end, so the process waits for it. */
  wakeWithin(ms: number): void {
    this.alarm.ringWithin(ms, { keepsAlive: true });
  }

  /** Has another pass follow after a pause, which grows until the loop is woken. */
  repeat(): void {
    this.alarm.ringWithin(this.pause);
    this.pause = Math.min(2 * this.pause, this.context.pollInterval);
  }

  /** Resolves when the pass that is under way or next has ended, without asking for one. */
  async whenIdle(): Promise<void> {
    await (this.following ?? this.running);
  }

  /** From now on, a pass runs only when woken. */
  stopTimers(): void {
    this.alarm.stop();
  }

  private queuePass(): Promise<PassResult> {
    return (this.following ??= this.runAfter(this.running));
  }

  private async runAfter(previous: Promise<unknown> | undefined): Promise<PassResult> {
    await previous;
    await nextTurn();
    this.alarm.cancel();
    this.following = undefined;
    // Or the log would put the relay's lines down to whichever request has woken it.
    this.running = this.context.database.detached(this.pass);
    const result = await this.running;
    if (result !== 'ok') this.repeat();
    return result;
  }
}
