import { MultiMap } from '../support/multi-map.js';
import type { Database } from './database.js';
import type { RowOutcome } from './destination.js';
import type { OutboxTable } from './outbox-table.js';

/** What this app knows of its rows that the table does not say. */
export class OwnRows {
  /** Written by work that has not yet succeeded. */
  readonly held = new Set<string>();
  /** Held rows whose work has succeeded since the relay last looked. */
  readonly released: string[] = [];
  /** Given to the back end. */
  readonly sent = new Set<string>();
  /** Outcomes that are still to be written to the table. */
  readonly ended = new Map<string, RowOutcome>();

  constructor(
    private readonly database: Database,
    private readonly table: OutboxTable,
  ) {}

  get isEmpty(): boolean {
    return this.held.size + this.sent.size + this.ended.size === 0;
  }

  /** Whether the relay has to leave the row alone. */
  has(id: string): boolean {
    return this.held.has(id) || this.sent.has(id) || this.ended.has(id);
  }

  end(id: string, outcome: RowOutcome): void {
    this.held.delete(id);
    this.sent.delete(id);
    if (outcome.kind !== 'keep') this.ended.set(id, outcome);
  }

  renewLeases(): Promise<void> {
    return this.table.renew([...this.held, ...this.sent]);
  }

  /** Writes the outcomes. One that a fault keeps out of the table stays, for the next time. */
  async saveOutcomes(): Promise<void> {
    const { database, table } = this;
    const outcomes = [...this.ended];
    if (outcomes.length === 0) return;
    const groups = new MultiMap<string, string>();
    for (const [id, outcome] of outcomes) groups.add(JSON.stringify(outcome), id);
    for (const [, group] of groups.entries()) {
      const ids = [...group];
      const outcome = this.ended.get(ids[0])!;
      if (outcome.kind === 'fail') await table.fail(ids, outcome.reason);
      else if (outcome.kind === 'giveBack')
        await table.giveBack(ids, outcome.wait, outcome.attemptsMade);
      else await (outcome.kind === 'cancel' ? table.cancel(ids) : table.delete(ids));
    }

    const ids = outcomes.map(([id]) => id);
    // On SQLite's one connection, a transaction may have begun meanwhile, and take these back.
    if (await database.isInTransaction()) return;
    const undone = new Set(database.dialect === 'sqlite' ? await table.stillOwn(ids) : []);
    for (const id of ids) if (!undone.has(id)) this.ended.delete(id);
  }
}
