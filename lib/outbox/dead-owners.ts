import type { Candidate } from './outbox-table.js';

/**
 * Tells the apps that have died from those that are about to renew a lease. A row of a long
 * transaction appears with its lease run out, though its owner is alive and its unit may yet fail.
 */
export class DeadOwners {
  private sightings = new Map<string, { id: string; since: number; isDead: boolean }>();

  /** `grace` is more than the milliseconds in which a living owner looks at its rows. */
  constructor(private readonly grace: number) {}

  /** Those of the available rows that may be taken now. */
  filter(rows: readonly Candidate[]): Candidate[] {
    const now = performance.now();
    const ids = new Set(rows.map(({ id }) => id));
    const before = this.sightings;
    this.sightings = new Map();
    for (const { id, owner } of rows) {
      if (owner === undefined || this.sightings.has(owner)) continue;
      const seen = before.get(owner);
      const isUnchanged = seen && (seen.isDead || ids.has(seen.id));
      this.sightings.set(
        owner,
        isUnchanged
          ? { ...seen, isDead: now - seen.since >= this.grace }
          : { id, since: now, isDead: false },
      );
    }
    return rows.filter(({ owner }) => owner === undefined || this.sightings.get(owner)!.isDead);
  }
}
