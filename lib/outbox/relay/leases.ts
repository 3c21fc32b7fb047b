import { HooksError } from '../../support/errors.js';
import { errorMessage, printable, quoted } from '../../support/text.js';
import { ConnectionInUse } from '../table/database.js';
import { Alarm } from './alarm.js';
import { Unanswered } from './deadlines.js';
import type { Lease } from './lease.js';
import type { RelayContext } from './relay-context.js';

const CHECKS_PER_LEASE = 10;
const NO_ANSWER = 'the database did not answer, or the pool had no free connection';

/** Renews this app's leases, and aborts a job whose lease it can no longer be sure of. */
export class Leases {
  private readonly leases = new Set<Lease>();
  /** By the ids of the rows. */
  private readonly latest = new Map<string, Lease>();
  private readonly alarm = new Alarm(() => this.check());
  private isRenewing = false;
  /** Why the latest renewal failed, if it did. */
  private obstacle: string | undefined;

  constructor(private readonly context: RelayContext) {}

  get size(): number {
    return this.leases.size;
  }

  has(lease: Lease): boolean {
    return this.leases.has(lease);
  }

  /** Oldest first. */
  all(): Lease[] {
    return [...this.leases];
  }

  /** Says no if this app is at that row's job already. The job then goes on, under the new claim. */
  add(lease: Lease): boolean {
    const { id, owner, expiresAt } = lease;
    const held = this.latest.get(id);
    if (held && !held.hasOutcome) {
      Object.assign(held, { owner, expiresAt });
      return false;
    }
    if (held) held.isSuperseded = true;
    if (this.leases.size === 0) this.alarm.ringWithin(this.context.leaseMs / CHECKS_PER_LEASE);
    this.leases.add(lease);
    this.latest.set(id, lease);
    return true;
  }

  /** Its job has an outcome. `isAtStake` if the job would run again were that outcome lost. */
  end(lease: Lease, isAtStake: boolean): void {
    lease.hasOutcome = true;
    // Or the job's memory would be kept until its outcome is saved.
    lease.onLoss = undefined;
    if (lease.state === 'lost') return;
    lease.state = isAtStake && lease.state === 'running' ? 'ended' : 'spent';
  }

  remove(lease: Lease): void {
    // After a pause of the process, this may come before the timer.
    this.loseIfExpired(lease);
    this.leases.delete(lease);
    if (!lease.isSuperseded) this.latest.delete(lease.id);
  }

  /** The table shows that the row is no longer this claim's. */
  takenOver(lease: Lease): void {
    this.lose(lease, 'Its row was taken over or deleted');
  }

  clear(): void {
    this.leases.clear();
    this.latest.clear();
    this.alarm.stop();
  }

  /** It waits for no statement, since the reason for a lost lease may be that none comes back. */
  private check(): void {
    const { leaseMs } = this.context;
    const now = performance.now();
    const aThirdGone: Lease[] = [];
    let wait = leaseMs / CHECKS_PER_LEASE;
    for (const lease of this.leases) {
      this.loseIfExpired(lease);
      const left = lease.expiresAt - now;
      if (lease.isRenewed && left <= (leaseMs * 2) / 3) aThirdGone.push(lease);
      if (lease.state === 'running') wait = Math.min(wait, left);
    }
    if (aThirdGone.length > 0 && !this.isRenewing) void this.renew(aThirdGone);
    if (this.leases.size > 0) this.alarm.ringWithin(Math.max(1, wait));
  }

  /** A lost lease is renewed too, if the row is still this app's: its job may not have stopped. */
  private async renew(leases: readonly Lease[]): Promise<void> {
    const { database, transitions, queries, calls, leaseMs } = this.context;
    this.isRenewing = true;
    try {
      const ends = await calls.send('renew', async () => {
        await transitions.renew(leases, leaseMs);
        await database.throwIfInTransaction();
        const askedAt = performance.now();
        const rows = await queries.claimedRows(leases);
        return new Map(rows.map(({ id, leaseLeft }) => [id, askedAt + leaseLeft]));
      });
      for (const lease of leases) {
        const expiresAt = ends.get(lease.id);
        if (expiresAt !== undefined) lease.expiresAt = expiresAt;
        else if (lease.state === 'running' || lease.state === 'claimed') this.takenOver(lease);
      }
      this.obstacle = undefined;
    } catch (error) {
      this.obstacle = describeObstacle(error);
    } finally {
      this.isRenewing = false;
    }
  }

  private loseIfExpired(lease: Lease): void {
    if (lease.expiresAt > performance.now()) return;
    const obstacle = this.isRenewing ? NO_ANSWER : this.obstacle;
    const why = lease.isRenewed
      ? `It was not renewed in time, because ${obstacle ?? 'the process was paused or busy'}`
      : 'Its transaction had not ended in time';
    this.lose(lease, why);
  }

  private lose(lease: Lease, why: string): void {
    const { state } = lease;
    if (state === 'claimed') lease.state = 'spent';
    if (state !== 'running' && state !== 'ended') return;
    const result =
      state === 'running'
        ? 'it is aborted and may run again'
        : 'it may run again, though it has ended';
    lease.state = 'lost';
    const message =
      `A job of ${quoted(lease.action)} (job ${printable(lease.id)}) has lost its outbox lease, so ` +
      `${result}. ${why}. Keep the pool larger than \`defer.concurrency\` plus that of each ` +
      `queue, keep transactions and blocking work short, or raise \`lease\` (${this.context.leaseMs} ms).`;
    this.context.logger.warn(message);
    if (state === 'running') lease.onLoss?.(new HooksError('HOOKS_ABANDONED', message));
  }
}

function describeObstacle(error: unknown): string {
  if (error instanceof Unanswered) return NO_ANSWER;
  if (error instanceof ConnectionInUse) return "the app's one connection was in a transaction";
  return `the database failed (${printable(errorMessage(error))})`;
}
