import { HooksError } from '../../support/errors.js';
import { errorMessage, printable, quoted } from '../../support/text.js';
import { ConnectionInUse } from '../table/database.js';
import { optionalText, textOf, type Row } from '../table/session.js';
import type { Claimed } from '../table/transitions.js';
import type { RelayContext } from './relay-context.js';

const CHECKS_PER_LEASE = 10;

/** A row that this app has claimed. It is kept until the job's outcome is in the table. */
export interface Lease extends Claimed {
  owner: string;
  readonly action: string;
  readonly debounceKey: string | undefined;
  /** On the clock of `performance.now()`, and never later than the table says. */
  expiresAt: number;
  /** Once its job has `ended`, a lease still matters: if it runs out, the job runs again. */
  state: 'running' | 'ended' | 'released' | 'lost';
  /** Aborts the job. */
  onLoss?: (reason: HooksError) => void;
}

/** Renews this app's leases, and aborts a job whose lease it can no longer be sure of. */
export class Leases {
  private readonly leases = new Map<string, Lease>();
  private timer: NodeJS.Timeout | undefined;
  /** When the renewal that is under way began. */
  private renewingSince: number | undefined;
  /** Why the latest renewal failed, if it did. */
  private obstacle: string | undefined;

  constructor(private readonly context: RelayContext) {}

  get size(): number {
    return this.leases.size;
  }

  has(lease: Lease): boolean {
    return this.leases.get(lease.id) === lease;
  }

  /** Oldest first. */
  all(): Lease[] {
    return [...this.leases.values()];
  }

  /** Gives nothing if this app has the row already. Its job then goes on, under the new claim. */
  add(row: Row, owner: string, expiresAt: number): Lease | undefined {
    const id = textOf(row.id);
    const held = this.leases.get(id);
    if (held) {
      Object.assign(held, { owner, expiresAt });
      return undefined;
    }
    const action = textOf(row.action);
    const debounceKey = optionalText(row.debounce_key);
    const lease: Lease = { id, owner, action, debounceKey, expiresAt, state: 'running' };
    this.leases.set(id, lease);
    if (!this.timer) this.scheduleCheck();
    return lease;
  }

  remove(lease: Lease): void {
    // After a pause of the process, this may come before the timer.
    this.loseIfExpired(lease);
    this.leases.delete(lease.id);
    if (this.leases.size === 0) this.stopChecks();
  }

  clear(): void {
    this.leases.clear();
    this.stopChecks();
  }

  private stopChecks(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private scheduleCheck(): void {
    let wait = this.context.leaseMs / CHECKS_PER_LEASE;
    for (const { state, expiresAt } of this.leases.values()) {
      if (state === 'running') wait = Math.min(wait, expiresAt - performance.now());
    }
    this.timer = setTimeout(() => this.check(), Math.max(1, wait)).unref();
  }

  /** It waits for no statement, since the reason for a lost lease may be that none comes back. */
  private check(): void {
    const now = performance.now();
    const all = this.all();
    for (const lease of all) this.loseIfExpired(lease);
    const aThirdGone = all.filter(
      ({ expiresAt }) => expiresAt - now <= (this.context.leaseMs * 2) / 3,
    );
    // A renewal that never comes back must not hold up those of later jobs.
    const mayRenew = now - (this.renewingSince ?? -Infinity) > this.context.leaseMs;
    if (aThirdGone.length > 0 && mayRenew) {
      void this.context.database.detached(() => this.renew(aThirdGone));
    }
    this.scheduleCheck();
  }

  /** A lost lease is renewed too, if the row is still this app's: its job may not have stopped. */
  private async renew(leases: readonly Lease[]): Promise<void> {
    const { database, transitions, queries, leaseMs } = this.context;
    const startedAt = performance.now();
    this.renewingSince = startedAt;
    try {
      await database.throwIfInTransaction();
      await transitions.renew(leases, leaseMs);
      await database.throwIfInTransaction();
      const askedAt = performance.now();
      const rows = await queries.claimedRows(leases);
      const timeLeft = new Map(rows.map(({ id, leaseLeft }) => [id, leaseLeft]));
      for (const lease of leases) {
        const left = timeLeft.get(lease.id);
        if (left !== undefined) lease.expiresAt = askedAt + left;
        else if (lease.state === 'running') this.lose(lease, 'Its row was taken over or deleted');
      }
      this.obstacle = undefined;
    } catch (error) {
      this.obstacle =
        error instanceof ConnectionInUse
          ? "the app's one connection was in a transaction"
          : `the database failed (${printable(errorMessage(error))})`;
    } finally {
      if (this.renewingSince === startedAt) this.renewingSince = undefined;
    }
  }

  private loseIfExpired(lease: Lease): void {
    if (lease.expiresAt > performance.now()) return;
    this.lose(lease, `It was not renewed in time, because ${this.whyNotRenewed()}`);
  }

  private whyNotRenewed(): string {
    if (this.renewingSince !== undefined) {
      return 'the database did not answer, or the pool had no free connection';
    }
    return this.obstacle ?? 'the process was paused or busy';
  }

  private lose(lease: Lease, why: string): void {
    if (lease.state === 'lost' || lease.state === 'released') return;
    const isRunning = lease.state === 'running';
    const result = isRunning
      ? 'it is aborted and may run again'
      : 'it may run again, though it has ended';
    lease.state = 'lost';
    const message =
      `A job of ${quoted(lease.action)} (job ${printable(lease.id)}) has lost its outbox lease, so ` +
      `${result}. ${why}. Keep the pool larger than \`defer.concurrency\` plus that of each ` +
      `queue, keep transactions and blocking work short, or raise \`lease\` (${this.context.leaseMs} ms).`;
    this.context.logger.warn(message);
    if (isRunning) lease.onLoss?.(new HooksError('HOOKS_ABANDONED', message));
  }
}
