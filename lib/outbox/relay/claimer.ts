import { randomUUID } from 'node:crypto';
import { optionalText, type Row } from '../table/session.js';
import { BATCH } from '../table/sql.js';
import type { Capacity } from '../table/transitions.js';
import { settleDebounceKeys } from './debounce.js';
import type { Lease, Leases } from './leases.js';
import type { Outcomes } from './outcomes.js';
import type { RelayContext } from './relay-context.js';

/** How long a row waits for another app's job of its debounce key, before it is looked at again. */
const LONGEST_GIVE_WAY = 500;
const SLOW_CLAIMS_BEFORE_WARNING = 3;

/** Claims rows, and sees to it that a row keeps its lease only if its job can start. */
export class Claimer {
  /** The claims that a fault has cut short. Each may have rows, and none of those has started. */
  private readonly interrupted = new Set<string>();
  private slowClaims = 0;

  constructor(
    private readonly context: RelayContext,
    private readonly leases: Leases,
    private readonly outcomes: Outcomes,
  ) {}

  get hasInterruptedClaims(): boolean {
    return this.interrupted.size > 0;
  }

  /** Gives the rows to start now. With `writer`, it claims only the rows of that app. */
  async claim(capacity: Capacity, writer: string | undefined): Promise<Map<Lease, Row>> {
    const { queries, transitions, leaseMs, pollInterval } = this.context;
    const owner = randomUUID();
    const sentAt = performance.now();
    this.interrupted.add(owner);
    const rows = await this.claimRows(capacity, owner, writer);
    const keys = [...new Set(rows.flatMap((row) => optionalText(row.debounce_key) ?? []))];
    const startableIds = await settleDebounceKeys(queries, transitions, keys, owner);
    this.interrupted.delete(owner);

    // After a pause of the process, another app may have run these rows already.
    const isStale = rows.length > 0 && this.isTooSlow(performance.now() - sentAt);
    // At random, or two apps that have given way to each other would meet again.
    const giveWayFor = Math.min(pollInterval, LONGEST_GIVE_WAY) * (0.5 + Math.random() / 2);
    const toStart = new Map<Lease, Row>();
    for (const row of rows) {
      const lease = this.leases.add(row, owner, sentAt + leaseMs);
      if (!lease) continue;
      const givesWay = lease.debounceKey !== undefined && !startableIds.has(lease.id);
      if (isStale) this.outcomes.add(lease, { transition: 'release', wait: 0 });
      else if (givesWay) this.outcomes.add(lease, { transition: 'release', wait: giveWayFor });
      else toStart.set(lease, row);
    }
    return toStart;
  }

  /**
   * Without this their leases would run out, and jobs that never started would be blamed for a
   * crash. A claim is forgotten once a later call finds that it has no rows.
   */
  async releaseInterruptedClaims(): Promise<void> {
    const { queries, transitions } = this.context;
    for (const owner of this.interrupted) {
      const rows = await queries.claimedRows([{ owner }]);
      if (rows.length > 0) await transitions.release(rows, 0);
      else this.interrupted.delete(owner);
    }
  }

  private async claimRows(
    capacity: Capacity,
    owner: string,
    writer: string | undefined,
  ): Promise<Row[]> {
    const { transitions, leaseMs: lease } = this.context;
    const done = transitions.claimsInOneStatement ? this.outcomes.finished().slice(0, BATCH) : [];
    const isDone = new Set(done);
    const others = this.leases.all().filter((held) => !isDone.has(held));
    const exceptIds = [...done, ...others.slice(0, BATCH)].map(({ id }) => id);
    const exceptKeys = others.flatMap(({ debounceKey }) => debounceKey ?? []).slice(0, BATCH);

    const options = { ...capacity, owner, lease, writer, exceptIds, exceptKeys };
    const rows = await transitions.claim(options, done);
    this.outcomes.markSaved(done);
    return rows;
  }

  private isTooSlow(ms: number): boolean {
    const { leaseMs, logger } = this.context;
    this.slowClaims = ms > leaseMs / 2 ? this.slowClaims + 1 : 0;
    if (this.slowClaims >= SLOW_CLAIMS_BEFORE_WARNING) {
      logger.once(
        'warn',
        'The outbox starts no jobs, because claiming them takes more than half of `lease` ' +
          `(${leaseMs} ms). Raise it, or give the pool more connections.`,
      );
    }
    return this.slowClaims > 0;
  }
}
