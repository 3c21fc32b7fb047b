import { sql } from './sql.js';

/** A row that was running in this many crashes is a suspect. An app runs one suspect at a time. */
export const SUSPECT_AFTER = 2;
/** After this many, a row has one try left, and gets the app to itself for that. */
export const LAST_TRY_AFTER = 4;

/** The crashes of a due row. If it still has an owner, its lease has run out, which is one more. */
export const CRASHES = sql`crashes + CASE WHEN owner IS NULL THEN 0 ELSE 1 END`;

/** What a claim does with the rows that have been in crashes. */
export type SuspectRule =
  /** Their jobs do not run here. */
  | 'takeAll'
  /** The app is running one. */
  | 'takeNone'
  /** The app has no job, so it can take a last try too. */
  | 'takeOne'
  | 'stopAtLastTry'
  | 'skipLastTry';

/** How much a queue can take now. */
export interface Room {
  /** How many rows can start at once. */
  readonly slots: number;
  /** How many more it expects to start in a moment. */
  readonly ahead: number;
  /** No further row is taken once the jobs are this large together. */
  readonly bytes: number;
}

export interface ClaimedAction {
  /** As the column `action` has it. */
  readonly name: string;
  /** Set if it is `transactional`. Its rows' lease is longer by this much. */
  readonly timeout: number | undefined;
}

/** What one claim may take. */
export interface ClaimRequest extends Room {
  readonly actions: readonly ClaimedAction[];
  readonly suspects: SuspectRule;
  /** A new token for each claim. On MariaDB, going back to an earlier one can wait for a user's lock. */
  readonly owner: string;
  readonly lease: number;
  /** Set if only the rows that this app has written are wanted. */
  readonly writer: string | undefined;
  /** The debounce keys of the rows that this app has. */
  readonly busyKeys: readonly { readonly action: string; readonly key: string }[];
  /** Whether this app has a row already. It is due again if its lease has run out. */
  isInHand(id: string): boolean;
}

/** Why a claim took no more rows. */
export type ClaimEnd =
  | 'noMoreRows'
  | 'mayHaveMore'
  /** The next row is never claimed ahead. */
  | 'needsSlot'
  /** The next row is to run alone. */
  | 'lastTry';

/** A due row, as a claim sees it before it takes it. */
export interface Candidate {
  readonly id: string;
  readonly dueAt: number;
  readonly bytes: number;
  readonly crashes: number;
  readonly isTransactional: boolean;
}

/**
 * Those of the due rows that a claim may take beside the ones that it has `taken`. It stops at a row
 * that has to wait for a slot, which later rows would otherwise keep from it for good.
 */
export function chooseRows<Row extends Candidate>(
  due: readonly Row[],
  taken: readonly Row[],
  request: ClaimRequest,
): { chosen: Row[]; end: ClaimEnd | undefined } {
  const { slots, ahead, suspects } = request;
  const isSuspect = (row: Row): boolean => suspects !== 'takeAll' && row.crashes >= SUSPECT_AFTER;
  const chosen: Row[] = [];
  let bytes = taken.reduce((sum, row) => sum + row.bytes, 0);
  let hasSuspect = taken.some(isSuspect);

  for (const row of due) {
    const place = taken.length + chosen.length;
    if (place >= slots + ahead || bytes >= request.bytes) return { chosen, end: 'mayHaveMore' };
    if (place >= slots && (row.crashes > 0 || row.isTransactional)) {
      return { chosen, end: 'needsSlot' };
    }
    if (isSuspect(row) && row.crashes === LAST_TRY_AFTER) {
      const isAlone = suspects === 'takeOne' && place === 0;
      return isAlone ? { chosen: [row], end: 'mayHaveMore' } : { chosen, end: 'lastTry' };
    }
    // The next claim leaves the other suspects out.
    if (isSuspect(row) && hasSuspect) return { chosen, end: 'mayHaveMore' };
    hasSuspect ||= isSuspect(row);
    bytes += row.bytes;
    chosen.push(row);
  }
  return { chosen, end: undefined };
}
