import { MultiMap } from '../../support/multi-map.js';
import type { KeyRow, Queries } from '../table/queries.js';
import type { Transitions } from '../table/transitions.js';

/**
 * Deletes the rows of these debounce keys that a newer row replaces, and gives the ids of the rows
 * that the claim `owner` may start. Its other rows are gone, or must give way to a running job.
 *
 * Every app claims first and reads then. So of two that claim one key, at least one sees the other.
 */
export async function settleDebounceKeys(
  queries: Queries,
  transitions: Transitions,
  keys: readonly string[],
  owner?: string,
): Promise<Set<string>> {
  if (keys.length === 0) return new Set();
  for (;;) {
    const { rows, isComplete } = await queries.rowsOfKeys(keys);
    const byKey = new MultiMap<string, KeyRow>();
    for (const row of rows) byKey.add(row.key, row);
    const decisions = [...byKey.entries()].map(([, ofKey]) => decide([...ofKey], owner));

    const replaced = decisions.flatMap((decision) => decision.replaced);
    if (replaced.length > 0) {
      // Then it reads again: there may be more rows, or a transaction may have undone this.
      await transitions.replace(replaced);
      continue;
    }
    return new Set(isComplete ? decisions.flatMap(({ toStart }) => toStart ?? []) : []);
  }
}

/** `rows` are those of one key, newest first. */
function decide(
  rows: readonly KeyRow[],
  owner: string | undefined,
): { replaced: string[]; toStart: string | undefined } {
  const isOurs = (row: KeyRow): boolean => owner !== undefined && row.owner === owner;
  const isRunningElsewhere = (row: KeyRow): boolean => row.state === 'running' && !isOurs(row);

  // Only a job that is still to start replaces older ones. It will see what they have committed.
  const at = rows.findIndex((row) => row.state === 'waiting' || isOurs(row));
  if (at < 0) return { replaced: [], toStart: undefined };
  const older = rows.slice(at + 1).filter((row) => !isRunningElsewhere(row));
  const mayStart = isOurs(rows[at]) && !rows.some(isRunningElsewhere);
  return { replaced: older.map(({ id }) => id), toStart: mayStart ? rows[at].id : undefined };
}
