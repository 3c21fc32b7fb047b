import type { Row } from './session.js';
import { sql, type Sql } from './sql.js';

/** A row that was running in this many crashes is a suspect. An app runs one suspect at a time. */
export const SUSPECT_AFTER = 2;

/** The crashes of a due row. If it still has an owner, its lease has run out, which is one more. */
export const CRASHES = sql`crashes + CASE WHEN owner IS NULL THEN 0 ELSE 1 END`;

export const CLAIMED_COLUMNS = sql`id, version, action, debounce_key, schedule, job, attempts_made, crashes`;

/** What one claim may take. */
export interface ClaimRequest {
  readonly table: Sql;
  /** Holds for the due rows that this app can start. */
  readonly where: Sql;
  readonly limit: number;
  /** No further row is taken once the jobs are this large together. */
  readonly bytes: number;
  /** How many of the rows may be suspects. */
  readonly suspects: number;
  /** A new token for each claim. On MariaDB, going back to an earlier one can wait for a user's lock. */
  readonly owner: string;
  readonly lease: number;
}

/** Those of the due rows, each with its `size` and `crash_count`, that the claim may take. */
export function chooseRows(due: readonly Row[], request: ClaimRequest): Row[] {
  let bytes = 0;
  let suspects = 0;
  return due.filter((row) => {
    const fits = bytes < request.bytes;
    bytes += Number(row.size);
    const isSuspect = Number(row.crash_count) >= SUSPECT_AFTER;
    if (isSuspect) suspects++;
    return fits && (!isSuspect || suspects <= request.suspects);
  });
}
