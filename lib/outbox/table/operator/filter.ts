import { keyDigest } from '../../../jobs/key-digest.js';
import { BLOCKED } from '../blocked.js';
import { columnText } from '../column-text.js';
import type { Database } from '../database.js';
import { allOf, raw, sql, type Sql } from '../sql.js';

/** What a row is doing. It is `blocked` once a relay has found it behind an earlier job of its key. */
export type OutboxRowState = 'waiting' | 'delayed' | 'blocked' | 'running' | 'failed';

/** A row must match all that is given. `key` comes only with `action`. */
export interface Filter {
  readonly id?: string;
  readonly action?: string;
  readonly key?: string;
  readonly state?: OutboxRowState;
}

export function matching(database: Database, { id, action, key, state }: Filter): Sql {
  const conditions = [sql`1 = 1`];
  if (id !== undefined) conditions.push(sql`id = ${columnText(id)}`);
  if (action !== undefined) conditions.push(database.isOfAction([action]));
  if (state !== undefined) conditions.push(statesOf(database)[state]);
  if (key !== undefined) {
    const digest = keyDigest(action!, key);
    const orOrdered = database.tableVersion === 2 ? sql` OR order_key = ${digest}` : sql``;
    conditions.push(sql`(debounce_key = ${digest}${orOrdered})`);
  }
  return allOf(conditions);
}

/** The condition for each state. A running row whose lease has run out is waiting. */
export function statesOf({ dialect }: Database): Record<OutboxRowState, Sql> {
  const now = dialect.now();
  return {
    waiting: sql`available_at <= ${now}`,
    // `owner IS NULL` would make SQLite take the index on `owner`, and read every waiting row.
    delayed: sql`available_at > ${now} AND available_at < ${raw(BLOCKED)} AND COALESCE(owner, '') = ''`,
    blocked: sql`available_at >= ${raw(BLOCKED)}`,
    // In this form, every database finds the rows on the index of `owner`.
    running: sql`owner > '' AND available_at + 0 > ${now}`,
    failed: sql`available_at IS NULL`,
  };
}
