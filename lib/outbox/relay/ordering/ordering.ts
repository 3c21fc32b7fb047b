import type { Database } from '../../table/database.js';
import { OrderKeys, type NextRow } from '../../table/order-keys.js';
import { idsOf, textOf, type Row } from '../../table/session.js';
import { Followers } from './followers.js';
import { LongKeys } from './long-keys.js';
import { Sweep } from './sweep.js';

/** A row that is no longer blocked, and is due in `wait` milliseconds. */
export type FreedRow = Pick<NextRow, 'action' | 'wait'>;

/**
 * Keeps the jobs of each key in order. The order rests on `admit` and `followers`, which let a job
 * start. The rest only decides which rows a claim sees: it may run twice or late, or be lost.
 */
export class Ordering {
  readonly followers: Followers;
  private readonly table: OrderKeys;
  private readonly longKeys: LongKeys;
  private readonly sweep: Sweep;
  /** The keys whose first row may be blocked for no reason now. */
  private readonly changedKeys = new Set<string>();
  /** Kept through a fault, since a statement that seems to fail may have done its work. */
  private readonly freed = new Map<string, FreedRow>();

  constructor(private readonly database: Database) {
    this.table = new OrderKeys(database);
    this.followers = new Followers(this.table);
    this.longKeys = new LongKeys(this.table);
    this.sweep = new Sweep(this.table);
  }

  /** Whether `settle` has something to do. */
  get hasWork(): boolean {
    return this.changedKeys.size > 0 || this.longKeys.hasWork || this.sweep.hasWork;
  }

  /**
   * The ids of the ordered rows that the claim `owner` may start. Its other ones follow, or are blocked.
   *
   * Every app claims first and reads then. So of two that claim one key, at least one sees the other.
   */
  async admit(claimed: readonly Row[], owner: string): Promise<Set<string>> {
    const rows = claimed.filter((row) => row.order_key);
    const keys = [...new Set(rows.map((row) => textOf(row.order_key)))];
    const next = await this.committedNextIds(keys, owner);
    const admitted = new Set(idsOf(rows).filter((id) => next.has(id)));
    for (const row of rows) {
      const key = textOf(row.order_key);
      if (admitted.has(textOf(row.id))) this.longKeys.noteStart(key);
      else this.longKeys.noteRefusal(key, Number(row.seq));
    }
    return admitted;
  }

  /**
   * Call it once the table has a change to a row of this key.
   *
   * Every app changes first and reads then. So the last to let go of a key sees that it is free.
   */
  changed(key: string): void {
    this.changedKeys.add(key);
  }

  /** Has `settle` look at every key, for the changes that nobody has told of. */
  startSweep(): void {
    this.sweep.start();
  }

  /** Does a bounded piece of the work, and gives the rows that it has unblocked. */
  async settle(): Promise<FreedRow[]> {
    await this.longKeys.blockPage((key) => this.changed(key));
    for (const key of await this.sweep.nextKeys()) this.changed(key);

    // Taken out first, so that a change which comes meanwhile is kept.
    const keys = [...this.changedKeys];
    this.changedKeys.clear();
    try {
      // A key with followers changes again when they end, and has no row to free before that.
      const others = keys.filter((key) => !this.followers.has(key));
      await this.followers.moveUp(keys.filter((key) => this.followers.has(key)));
      await this.free(others);
    } catch (error) {
      for (const key of keys) this.changed(key);
      throw error;
    }
    const freed = [...this.freed.values()];
    this.freed.clear();
    return freed;
  }

  private async free(keys: readonly string[]): Promise<void> {
    const rows = await this.table.rowsToUnblock(keys);
    if (rows.length === 0) return;
    for (const row of rows) this.freed.set(row.id, row);
    await this.table.unblock(rows);
    if (this.database.hasOneConnection) {
      // The change may have fallen into a transaction that was then rolled back.
      await this.database.throwIfInTransaction();
      for (const { key } of rows) this.changed(key);
    }
  }

  private async committedNextIds(keys: readonly string[], owner: string): Promise<Set<string>> {
    const ids = new Set(idsOf(await this.table.nextRows(keys, owner)));
    if (ids.size === 0 || !this.database.hasOneConnection) return ids;
    // That may have been read inside a transaction, which had deleted a row and was then rolled back.
    await this.database.throwIfInTransaction();
    return new Set(idsOf(await this.table.nextRows(keys, owner)).filter((id) => ids.has(id)));
  }
}
