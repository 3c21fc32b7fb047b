import { MultiMap } from '../../support/multi-map.js';
import type { Lease, Leases } from './leases.js';
import type { RelayContext } from './relay-context.js';

/** The transition that ends a running row. `expire` changes nothing: the lease runs out, as in a crash. */
export type Outcome =
  | { readonly transition: 'finish' | 'expire' }
  | { readonly transition: 'release'; readonly wait: number }
  | { readonly transition: 'reschedule'; readonly wait: number; readonly attemptsMade: number }
  | { readonly transition: 'fail'; readonly failure: string };

/** The outcomes that are not yet in the table. If one is lost, its lease runs out and the job runs again. */
export class Outcomes {
  private readonly unsaved = new Map<Lease, Outcome>();

  constructor(
    private readonly context: RelayContext,
    private readonly leases: Leases,
    /** Told of a row that has gone back to wait for this many milliseconds. */
    private readonly onWaiting: (wait: number) => void,
  ) {}

  get size(): number {
    return this.unsaved.size;
  }

  add(lease: Lease, outcome: Outcome): void {
    if (lease.state === 'running') {
      lease.state = outcome.transition === 'release' ? 'released' : 'ended';
    }
    this.unsaved.set(lease, outcome);
  }

  /** The rows that are only to be deleted. */
  finished(): Lease[] {
    return [...this.unsaved].flatMap(([lease, { transition }]) =>
      transition === 'finish' ? [lease] : [],
    );
  }

  /** Call it once the table has their outcomes. */
  markSaved(leases: readonly Lease[]): void {
    for (const lease of leases) {
      this.unsaved.delete(lease);
      this.leases.remove(lease);
    }
  }

  /** One that a fault keeps out of the table stays for the next time. */
  async save({ exceptFinished }: { exceptFinished: boolean }): Promise<void> {
    const groups = new MultiMap<string, Lease>();
    for (const [lease, outcome] of this.unsaved) {
      if (exceptFinished && outcome.transition === 'finish') continue;
      groups.add(JSON.stringify(outcome), lease);
    }
    for (const [, group] of groups.entries()) {
      const leases = [...group];
      const outcome = this.unsaved.get(leases[0])!;
      await this.apply(outcome, leases);
      if ('wait' in outcome && outcome.wait > 0) this.onWaiting(outcome.wait);
      this.markSaved(outcome.transition === 'expire' ? leases : await this.committed(leases));
    }
  }

  private async apply(outcome: Outcome, rows: readonly Lease[]): Promise<void> {
    const { transitions } = this.context;
    switch (outcome.transition) {
      case 'finish':
        return transitions.finish(rows);
      case 'release':
        return transitions.release(rows, outcome.wait);
      case 'reschedule':
        return transitions.reschedule(rows, outcome.wait, outcome.attemptsMade);
      case 'fail':
        return transitions.fail(rows, outcome.failure);
      case 'expire':
        return;
    }
  }

  /** On one connection, a change may have fallen into a transaction that was then rolled back. */
  private async committed(leases: Lease[]): Promise<Lease[]> {
    const { database, queries } = this.context;
    if (!database.hasOneConnection) return leases;
    await database.throwIfInTransaction();
    const undone = new Set((await queries.claimedRows(leases)).map(({ id }) => id));
    return leases.filter(({ id }) => !undone.has(id));
  }
}
