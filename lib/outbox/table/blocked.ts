import { raw, sql } from './sql.js';

/**
 * Added to the `available_at` of a row that waits for another job of its key. So no claim of any
 * release reads the row, and it keeps its due time. It is over 30,000 years.
 */
export const BLOCKED = 1e15;

/** No row may wait longer than this, or it would look blocked. */
export const LONGEST_WAIT = BLOCKED / 10;

export const IS_BLOCKED = sql`available_at >= ${raw(BLOCKED)}`;
