import { randomUUID } from 'node:crypto';
import type { ClaimedAction, ClaimEnd, ClaimRequest } from '../table/claim.js';
import type { Claim } from '../table/claims.js';
import { readText } from '../table/column-text.js';
import { optionalText, type Row } from '../table/session.js';
import { BATCH } from '../table/sql.js';
import { ClaimedRow } from './claimed-row.js';
import { settleDebounceKeys } from './debounce.js';
import { Lease } from './lease.js';
import type { Leases } from './leases.js';
import { RELEASE, type Outcome, type Outcomes } from './outcomes.js';
import type { RelayContext } from './relay-context.js';
import type { InsertedClaim } from './reservations.js';

/** How long a row waits for another app's job of its debounce key, before it is looked at again. */
const LONGEST_GIVE_WAY = 500;
/** How long a row that was claimed ahead waits for a slot, before it is left to other apps. */
const LONGEST_HOLD = 1000;
const MANY_ROWS = 100;
const SLOW_CLAIMS_BEFORE_WARNING = 3;

const BLOCK: Outcome = { transition: 'block' };

/** What a queue asks of a claim. */
export type Demand = Omit<ClaimRequest, 'owner' | 'lease' | 'busyKeys' | 'isInHand'>;

/** A claim, and those of its rows with a key that may start. */
type Taken = Claim & { readonly mayStart: ReadonlySet<string> };

/** Claims rows, and sees to it that a row keeps its lease only if its job may start. */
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

  /** `onFollower` gets the rows that may start only later, when the job before them has ended. */
  async claim(
    demand: Demand,
    onFollower: (row: ClaimedRow) => void,
  ): Promise<{ rows: ClaimedRow[]; end: ClaimEnd }> {
    const request = this.requestFor(demand);
    const sentAt = performance.now();
    const taken = await this.send(request.owner, () => this.take(request));

    // After a pause of the process, another app may have run these rows already.
    const isStale = taken.rows.length > 0 && this.isTooSlow(performance.now() - sentAt);
    const rows: ClaimedRow[] = [];
    const behind: ClaimedRow[] = [];
    for (const claimed of this.hold(taken.rows, request.owner, sentAt, demand.actions)) {
      const refusal = isStale ? RELEASE : this.refusalOf(claimed.lease, taken);
      if (!refusal) rows.push(claimed);
      else if (refusal === BLOCK && demand.ahead > 0) behind.push(claimed);
      else this.outcomes.add(claimed.lease, refusal);
    }
    if (behind.length > 0) this.lineUp(behind, rows, onFollower);
    return { rows, end: taken.end };
  }

  /** Only the table knows which of the reserved rows were committed. */
  async collect({ owner, sentAt }: InsertedClaim): Promise<ClaimedRow[]> {
    const { transitions, leaseMs } = this.context;
    // The rows are this app's already, so they have to be released even if this read is never sent.
    this.interrupted.add(owner);
    const rows = await this.send(owner, () => transitions.reservedRows(owner, leaseMs));
    return this.hold(rows, owner, sentAt, []);
  }

  /**
   * Without this their leases would run out, and jobs that never started would be blamed for a
   * crash. A claim is forgotten once a later call finds that it has no rows.
   */
  async releaseInterruptedClaims(): Promise<void> {
    const { queries, transitions, calls, hints } = this.context;
    for (const owner of this.interrupted) {
      const hadRows = await calls.send('claim', async () => {
        const rows = await queries.claimedRows([{ owner }]);
        await transitions.postpone(rows.map((row) => ({ ...row, wait: 0 })));
        return rows.length > 0;
      });
      if (hadRows) hints.pollWithin(0);
      else this.interrupted.delete(owner);
    }
  }

  /** Keeps the rows that can follow another of their key, and blocks the rest. */
  private lineUp(
    behind: readonly ClaimedRow[],
    admitted: readonly ClaimedRow[],
    onFollower: (row: ClaimedRow) => void,
  ): void {
    const { database, ordering } = this.context;
    const leaders = new Map(admitted.map(({ lease }) => [lease.orderKey, lease]));
    for (const claimed of behind) {
      const { lease, row, startBy, bytes } = claimed;
      const { id, owner, orderKey, isRenewed, crashes } = lease;
      const start = (): void => onFollower(claimed);
      const block = (): void => this.outcomes.add(lease, BLOCK);
      const follower = { id, owner, seq: Number(row.seq), bytes, startBy, start, block };
      // On one connection, a single look may show what a transaction will roll back.
      const mayWait = isRenewed && crashes === 0 && !database.hasOneConnection;
      if (!mayWait || !ordering.followers.add(orderKey!, follower, leaders.get(orderKey))) block();
    }
  }

  private async send<T>(owner: string, take: () => Promise<T>): Promise<T> {
    const { calls, hints } = this.context;
    let isGivenUp = false;
    try {
      const taken = await calls.send('claim', async () => {
        this.interrupted.add(owner);
        try {
          return await take();
        } finally {
          if (isGivenUp) {
            // It may have taken its rows only after the look for them.
            this.interrupted.add(owner);
            hints.pollWithin(0);
          }
        }
      });
      this.interrupted.delete(owner);
      return taken;
    } finally {
      isGivenUp = true;
    }
  }

  private async take(request: ClaimRequest): Promise<Taken> {
    const { queries, transitions, ordering } = this.context;
    const { owner } = request;
    const claim = await transitions.claim(request);
    const keys = [...new Set(claim.rows.flatMap((row) => optionalText(row.debounce_key) ?? []))];
    const mayStart = await settleDebounceKeys(queries, transitions, keys, owner);
    if (claim.rows.some((row) => row.order_key)) {
      for (const id of await ordering.admit(claim.rows, owner)) mayStart.add(id);
    }
    return { ...claim, mayStart };
  }

  private requestFor(demand: Demand): ClaimRequest {
    const leases = this.leases.all();
    const busyKeys = leases
      .flatMap(({ action, debounceKey: key }) => (key === undefined ? [] : { action, key }))
      .slice(0, BATCH);
    let ids: Set<string> | undefined;
    const isInHand = (id: string): boolean =>
      (ids ??= new Set(leases.map((held) => held.id))).has(id);
    return { ...demand, owner: randomUUID(), lease: this.context.leaseMs, busyKeys, isInHand };
  }

  /** Gives each row a lease. It leaves out those whose job this app is running already. */
  private hold(
    rows: readonly Row[],
    owner: string,
    sentAt: number,
    actions: readonly ClaimedAction[],
  ): ClaimedRow[] {
    const { database, hints, leaseMs } = this.context;
    const startBy = Math.min(performance.now() + LONGEST_HOLD, sentAt + leaseMs / 2);
    const timeouts = new Map(actions.map(({ name, timeout }) => [name, timeout]));
    const held: ClaimedRow[] = [];
    for (const row of rows) {
      const action = readText(database, row.action_name);
      const timeout = timeouts.get(action);
      const expiresAt = sentAt + leaseMs + (timeout ?? 0);
      const lease = new Lease(row, action, owner, expiresAt, timeout === undefined);
      hints.found(lease.id);
      if (this.leases.add(lease)) held.push(new ClaimedRow(lease, row, startBy));
    }
    if (held.length >= MANY_ROWS) held.at(-1)!.lease.isLastOfMany = true;
    return held;
  }

  /** What becomes of a row that has to give way to another job of its key. */
  private refusalOf(
    { id, debounceKey, orderKey }: Lease,
    { mayStart }: Taken,
  ): Outcome | undefined {
    if ((debounceKey ?? orderKey) === undefined || mayStart.has(id)) return undefined;
    if (orderKey !== undefined) return BLOCK;
    // At random, or two apps that have given way to each other would meet again.
    const longest = Math.min(this.context.pollInterval, LONGEST_GIVE_WAY);
    return { transition: 'postpone', wait: longest * (0.5 + Math.random() / 2) };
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
