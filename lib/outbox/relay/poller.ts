import { OverdueWarning } from './overdue-warning.js';
import type { Outcomes } from './outcomes.js';
import type { Route } from './queues/queues.js';
import type { RelayContext } from './relay-context.js';

/** Looks for what this app has not been told of: the rows of other apps, ended waits, and stuck keys. */
export class Poller {
  private readonly overdue: OverdueWarning;
  private sweptAt = -Infinity;

  constructor(
    private readonly context: RelayContext,
    private readonly outcomes: Outcomes,
  ) {
    this.overdue = new OverdueWarning(context);
  }

  /** An app that takes only its own rows has no say about the others. */
  async poll(routes: readonly Route[], takesAllRows: boolean): Promise<void> {
    const { queries, calls, hints, pollInterval, leaseMs } = this.context;
    const actions = routes.map(({ name }) => name);
    const { dueFor, nextDueIn, hasBlockedRows } = await calls.send('claim', () =>
      queries.poll(actions, pollInterval),
    );
    if (nextDueIn !== undefined) hints.pollWithin(nextDueIn);
    if (hasBlockedRows) this.sweep();
    const mayHaveKeys = hasBlockedRows || routes.some(({ isOrdered }) => isOrdered);
    if (takesAllRows && mayHaveKeys) hints.pollWithin(leaseMs / 2);
    if (dueFor === undefined) return;

    const unknown = actions.filter((action) => !hints.isDue(action));
    const due = await calls.send('claim', () => queries.dueActions(unknown));
    for (const action of due) hints.markDue(action);
    // It reads every overdue row, so no claim waits for it.
    if (takesAllRows) void this.overdue.check(dueFor, actions);
  }

  private sweep(): void {
    const { ordering, leaseMs } = this.context;
    if (performance.now() - this.sweptAt < leaseMs / 3) return;
    this.sweptAt = performance.now();
    ordering.startSweep();
    void this.outcomes.flush();
  }
}
