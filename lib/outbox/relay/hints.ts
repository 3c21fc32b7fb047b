import { BATCH } from '../table/sql.js';
import { Alarm } from './alarm.js';

const MOST_EXPECTED = 100;
const FIRST_PAUSE = 4;
/** While rows come in a stream, a claim waits this long after the one before, and so takes more. */
const GATHER = 25;

/**
 * What may have changed in the table, and when to poll for the rest. It only saves time: without a
 * hint, the next poll finds the same rows. Actions have the names that the column `action` has.
 */
export class Hints {
  /** The actions that may have a due row. */
  private readonly dueActions = new Set<string>();
  /** Those that become due when the alarm rings. */
  private readonly laterActions = new Set<string>();
  /** The debounce keys whose new row is not yet due, and may already replace others. */
  private readonly changedKeys = new Set<string>();
  /** Rows whose commit comes a moment after their run, and which no claim has found yet. */
  private readonly expected = new Map<string, { action: string; until: number }>();
  private readonly later = new Alarm(() => this.markLaterActions());
  private pause = FIRST_PAUSE;
  private gatherUntil = -Infinity;

  private readonly poll = new Alarm(() => this.owePoll());
  private isPollOwed = false;
  /** An app that has not started polls only until the rows that it knows of are due. */
  private pollUntil = -Infinity;
  private listener = (): void => {};

  constructor(private readonly pollInterval: number) {}

  get hasDueActions(): boolean {
    return this.dueActions.size > 0;
  }

  get needsPoll(): boolean {
    return this.isPollOwed;
  }

  get hasChangedKeys(): boolean {
    return this.changedKeys.size > 0;
  }

  /** Whether rows that this app writes now would wait for a later claim, or some do. */
  get isGathering(): boolean {
    return this.laterActions.size > 0 || performance.now() < this.gatherUntil;
  }

  /** `listener` is called when there is something to do. */
  onNews(listener: () => void): void {
    this.listener = listener;
  }

  isDue(action: string): boolean {
    return this.dueActions.has(action);
  }

  markDue(action: string): void {
    this.dueActions.add(action);
    this.listener();
  }

  /** Call it ahead of a claim, so that news which comes during that is kept. */
  unmark(action: string): void {
    this.dueActions.delete(action);
  }

  /** Undoes `unmark` for a claim that has failed, which is no news. */
  keepDue(action: string): void {
    this.dueActions.add(action);
  }

  /** A row of this action is due in `wait` milliseconds. */
  dueIn(wait: number, action: string): void {
    if (wait > 0) this.pollWithin(wait);
    else this.markDue(action);
  }

  /** This app has written a due row. */
  written(id: string, action: string, isCommitted: boolean): void {
    const now = performance.now();
    if (!isCommitted) this.expect(id, action, now + this.pollInterval);
    if (now >= this.gatherUntil) return this.markDue(action);
    this.laterActions.add(action);
    this.later.ringWithin(this.gatherUntil - now, { keepsAlive: true });
  }

  found(id: string): void {
    if (this.expected.size > 0) this.expected.delete(id);
  }

  /** For a moment, the rows that this app writes do not each cause a claim. */
  gather(): void {
    this.gatherUntil = performance.now() + GATHER;
  }

  keyChanged(key: string): void {
    if (this.changedKeys.size < BATCH) this.changedKeys.add(key);
    this.listener();
  }

  takeChangedKeys(): string[] {
    const keys = [...this.changedKeys];
    this.changedKeys.clear();
    return keys;
  }

  startPolling(): void {
    this.pollUntil = Infinity;
    this.owePoll();
  }

  /** Brings the next poll forward, for a row that is due in `ms`. */
  pollWithin(ms: number): void {
    this.pollUntil = Math.max(this.pollUntil, performance.now() + ms);
    const keepsAlive = this.pollUntil === Infinity;
    this.poll.ringWithin(Math.min(ms, this.pollInterval), { keepsAlive });
  }

  /** If `poll` rejects, the poll is still owed. So is one that is asked for meanwhile. */
  async duringPoll(poll: () => Promise<void>): Promise<void> {
    this.isPollOwed = false;
    try {
      await poll();
    } catch (error) {
      this.isPollOwed = true;
      throw error;
    }
  }

  stopTimers(): void {
    this.later.stop();
    this.poll.stop();
    this.isPollOwed = false;
  }

  private owePoll(): void {
    const left = this.pollUntil - performance.now();
    if (left > 0) this.pollWithin(Math.min(left, this.pollInterval));
    this.isPollOwed = true;
    this.listener();
  }

  private expect(id: string, action: string, until: number): void {
    if (this.expected.size >= MOST_EXPECTED) this.found(this.expected.keys().next().value!);
    this.expected.set(id, { action, until });
    this.pause = FIRST_PAUSE;
    this.later.ringWithin(Math.max(this.pause, this.gatherUntil - performance.now()));
  }

  private markLaterActions(): void {
    const now = performance.now();
    for (const [id, { action, until }] of this.expected) {
      if (until < now) this.expected.delete(id);
      else this.laterActions.add(action);
    }
    for (const action of this.laterActions) this.markDue(action);
    this.laterActions.clear();
    this.pause = Math.min(2 * this.pause, this.pollInterval);
    if (this.expected.size > 0) this.later.ringWithin(this.pause);
  }
}
