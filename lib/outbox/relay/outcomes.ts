import { MultiMap } from '../../support/multi-map.js';
import type { PassResult } from './database-calls.js';
import type { Lease } from './lease.js';
import type { Leases } from './leases.js';
import { Loop } from './loop.js';
import type { RelayContext } from './relay-context.js';

/** While jobs end in a stream, their rows are deleted this many milliseconds apart. */
const GATHER = 50;

/** The transition that ends a running row. `leave` changes nothing: the row is gone, or its lease runs out. */
export type Outcome =
  | { readonly transition: 'finish' | 'leave' | 'release' | 'block' }
  | { readonly transition: 'postpone' | 'snooze'; readonly wait: number }
  | { readonly transition: 'fail'; readonly error: string }
  | {
      readonly transition: 'reschedule';
      readonly wait: number;
      readonly attemptsMade: number;
      readonly error: string;
    };

export const FINISH: Outcome = { transition: 'finish' };
export const LEAVE: Outcome = { transition: 'leave' };
export const RELEASE: Outcome = { transition: 'release' };

/**
 * Saves outcomes, beside the claims, and then lets the next job of each key go on. If an outcome is
 * lost, its lease runs out and the job runs again.
 */
export class Outcomes {
  private readonly unsaved = new Map<Lease, Outcome>();
  private readonly loop: Loop;
  private gatherUntil = -Infinity;
  private isSaving = false;

  constructor(
    private readonly context: RelayContext,
    private readonly leases: Leases,
    /** Told of the rows that this app no longer has. */
    private readonly onSaved: (leases: readonly Lease[]) => void,
  ) {
    this.loop = new Loop(context, () => this.pass());
  }

  get hasWork(): boolean {
    return this.isSaving || this.unsaved.size > 0 || this.context.ordering.hasWork;
  }

  add(lease: Lease, outcome: Outcome): void {
    // The app has closed.
    if (!this.leases.has(lease)) return;
    this.leases.end(lease, outcome !== RELEASE && outcome !== LEAVE);
    this.unsaved.set(lease, outcome);

    const isAwaited = outcome !== FINISH || (lease.orderKey ?? lease.debounceKey) !== undefined;
    const wait = this.gatherUntil - performance.now();
    if (wait > 0 && !isAwaited && !lease.isLastOfMany) this.loop.wakeWithin(wait);
    else void this.loop.wake();
  }

  /** Saves the outcomes that it has now. */
  async flush(): Promise<PassResult> {
    return this.hasWork ? this.loop.wake() : 'ok';
  }

  /** The client may be closed next, so what is not saved by now stays so. */
  close(): void {
    this.loop.stopTimers();
    this.unsaved.clear();
  }

  private async pass(): Promise<PassResult> {
    if (!this.hasWork) return 'ok';
    const { calls, ordering } = this.context;
    this.gatherUntil = performance.now() + GATHER;
    this.isSaving = true;
    const result = await calls.pass('save', () =>
      calls.send('save', async () => {
        await this.save();
        if (ordering.hasWork) await this.freeKeys();
      }),
    );
    this.isSaving = false;
    if (result !== 'ok') return result;
    if (ordering.hasWork) void this.loop.wake();
    else if (this.unsaved.size > 0) this.loop.wakeWithin(this.gatherUntil - performance.now());
    return result;
  }

  /** One that a fault keeps out of the table stays for the next time. */
  private async save(): Promise<void> {
    const groups = new MultiMap<Outcome['transition'], Lease>();
    this.unsaved.forEach(({ transition }, lease) => {
      // A statement takes its rows from any of its claims, so it could hit that row under the newer one.
      groups.add(lease.isSuperseded ? 'leave' : transition, lease);
    });
    for (const [transition, group] of groups.entries()) {
      // A call that has missed its deadline may find that another has saved some.
      const leases = [...group].filter((lease) => this.unsaved.has(lease));
      if (transition !== 'leave') await this.apply(transition, leases);
      const saved = transition === 'leave' ? leases : await this.committed(leases);
      for (const lease of saved) this.forget(lease);
      this.onSaved(saved);
    }
  }

  private apply(
    transition: Exclude<Outcome['transition'], 'leave'>,
    leases: Lease[],
  ): Promise<void> {
    const { transitions } = this.context;
    if (transition === 'finish') return transitions.finish(leases);
    // Each outcome has the values that the method of its transition takes.
    const rows = leases.map((lease) => {
      const { id, owner, dueAt } = lease;
      return { id, owner, dueAt, ...this.unsaved.get(lease) };
    });
    return transitions[transition](rows as never[]);
  }

  /** On one connection, a change may have fallen into a transaction that was then rolled back. */
  private async committed(leases: Lease[]): Promise<Lease[]> {
    const { database, queries } = this.context;
    if (!database.hasOneConnection) return leases;
    await database.throwIfInTransaction();
    const undone = new Set((await queries.claimedRows(leases)).map(({ id }) => id));
    return leases.filter(({ id }) => !undone.has(id));
  }

  private forget(lease: Lease): void {
    const { hints, ordering } = this.context;
    const outcome = this.unsaved.get(lease);
    // A call that has missed its deadline may end after the one that has replaced it.
    if (!outcome) return;
    this.unsaved.delete(lease);
    this.leases.remove(lease);

    if ('wait' in outcome) hints.dueIn(outcome.wait, lease.action);
    // No claim of this app's has taken a row of that debounce key meanwhile.
    if (outcome.transition === 'release' || lease.debounceKey) hints.markDue(lease.action);
    if (lease.orderKey) ordering.changed(lease.orderKey);
  }

  private async freeKeys(): Promise<void> {
    const { hints, ordering } = this.context;
    for (const { action, wait } of await ordering.settle()) hints.dueIn(wait, action);
  }
}
