import { LAST_TRY_AFTER, SUSPECT_AFTER, type SuspectRule } from '../table/claim.js';
import type { Lease } from './lease.js';
import type { Leases } from './leases.js';

/** If its jobs have not ended within a lease, an app goes on for this many before it waits again. */
const LEASES_BETWEEN_WAITS = 10;

/**
 * Sees to it that only the job which kills apps fails for that. A row's last try is claimed only by
 * an app that has no other row, since a crash while it waited for them would count against it too.
 */
export class Suspects {
  private latest: Lease | undefined;
  /** Since when the app has let its jobs run out, for a last try. */
  private waitingSince = -Infinity;

  constructor(
    private readonly leases: Leases,
    private readonly leaseMs: number,
  ) {}

  /** Whether the app is to claim nothing now, in any queue. */
  get needsAppAlone(): boolean {
    if (this.current) return this.current.crashes === LAST_TRY_AFTER;
    return this.leases.size > 0 && performance.now() < this.waitingSince + this.leaseMs;
  }

  get rule(): SuspectRule {
    if (this.current) return 'takeNone';
    if (this.leases.size === 0) return 'takeOne';
    const mayWaitAt = this.waitingSince + (1 + LEASES_BETWEEN_WAITS) * this.leaseMs;
    return performance.now() < mayWaitAt ? 'skipLastTry' : 'stopAtLastTry';
  }

  /** A claim has stopped at a last try. */
  waitForJobs(): void {
    this.waitingSince = performance.now();
  }

  /** The app has no row, and is about to claim. So a wait for that is over. */
  noteEmpty(): void {
    this.waitingSince = -Infinity;
  }

  noteClaim(lease: Lease): void {
    if (isSuspect(lease)) this.latest = lease;
  }

  private get current(): Lease | undefined {
    return this.latest && this.leases.has(this.latest) ? this.latest : undefined;
  }
}

export function isSuspect({ crashes }: Lease): boolean {
  return crashes >= SUSPECT_AFTER;
}
