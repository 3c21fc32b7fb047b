import type { ClaimRequest } from './claim.js';
import type { Row } from './session.js';
import { sql, type Sql } from './sql.js';

/** For this many milliseconds, a row that becomes due ahead of a bookmark may be overtaken. */
const LIFETIME = 250;
/** A claim of fewer rows is not working off a backlog. */
const FEWEST_ROWS = 100;

/**
 * Where the claims of a backlog have got to. Until a vacuum, PostgreSQL keeps each finished row in
 * the index, and a claim that began at the front would read past more and more of them.
 */
export class Bookmarks {
  private readonly places = new Map<string, Sql>();
  private validUntil = -Infinity;

  /** The condition that a row comes after those of the last claim for these actions. It serves once. */
  take(request: ClaimRequest): Sql | undefined {
    if (this.places.size === 0) return undefined;
    if (performance.now() > this.validUntil) this.places.clear();
    const key = keyOf(request);
    const place = this.places.get(key);
    this.places.delete(key);
    return place;
  }

  /** `rows` are those of a claim that was full, in their order. */
  leave(request: ClaimRequest, rows: readonly Row[], isFromFront: boolean): void {
    // The next job of a key goes back to an earlier place.
    if (rows.length < FEWEST_ROWS || rows.some((row) => row.order_key)) return;
    // Only a claim from the front starts the time again.
    const now = performance.now();
    if (now > this.validUntil) {
      if (!isFromFront) return;
      this.places.clear();
      this.validUntil = now + LIFETIME;
    }
    const last = rows.at(-1)!;
    const place = sql`(available_at, seq) > (${Number(last.due_at)}, ${Number(last.seq)})`;
    this.places.set(keyOf(request), place);
  }
}

function keyOf({ actions, writer }: ClaimRequest): string {
  return JSON.stringify([writer, ...actions.map(({ name }) => name)]);
}
