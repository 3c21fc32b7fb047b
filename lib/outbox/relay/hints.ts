import { BATCH } from '../table/sql.js';

const MOST_EXPECTED = 100;

/** Which queues and debounce keys may have new rows. Without them, the next poll finds the same rows. */
export class Hints {
  /** The queues that may have a due row. */
  readonly dueQueues = new Set<string>();
  /** The debounce keys whose new row is not yet due, and may already replace others. */
  private readonly changedKeys = new Set<string>();
  /** Rows that a run has written. Without a unit, the commit comes a moment after the run. */
  private readonly expected = new Map<string, { queue: string; until: number }>();

  constructor(private readonly expectFor: number) {}

  get expectsRows(): boolean {
    return this.expected.size > 0;
  }

  get hasChangedKeys(): boolean {
    return this.changedKeys.size > 0;
  }

  expect(id: string, queue: string): void {
    if (this.expected.size >= MOST_EXPECTED) this.found(this.expected.keys().next().value!);
    this.expected.set(id, { queue, until: performance.now() + this.expectFor });
    this.dueQueues.add(queue);
  }

  found(id: string): void {
    this.expected.delete(id);
  }

  /** Marks the queues of the rows that are still expected. */
  refresh(): void {
    const now = performance.now();
    for (const [id, { queue, until }] of this.expected) {
      if (until < now) this.expected.delete(id);
      else this.dueQueues.add(queue);
    }
  }

  keyChanged(key: string): void {
    if (this.changedKeys.size < BATCH) this.changedKeys.add(key);
  }

  takeChangedKeys(): string[] {
    const keys = [...this.changedKeys];
    this.changedKeys.clear();
    return keys;
  }
}
