import { DEFAULT_QUEUE, type OutboxDeps } from '../../../jobs/job-queue.js';
import { transactionTimeoutOf, type Action } from '../../../registry/action.js';
import type { ClaimedAction } from '../../table/claim.js';
import { columnText } from '../../table/column-text.js';
import { BATCH } from '../../table/sql.js';
import type { Leases } from '../leases.js';
import type { RelayContext } from '../relay-context.js';
import { BackEndDestination } from './back-end-destination.js';
import { InProcessDestination } from './in-process-destination.js';
import { Queue, type OnOutcome } from './queue.js';

/** An action whose rows this app takes, and the queue that they go to. */
export interface Route extends ClaimedAction {
  readonly queue: Queue;
  readonly isOrdered: boolean;
  readonly isDebounced: boolean;
}

/** The queues of an app. Each is claimed for alone. */
export class Queues {
  readonly all: readonly Queue[];
  private readonly inProcess = new Map<string, Queue>();
  /** The back end has the slots, so all its jobs go the same way. */
  private readonly toBackEnd: Queue | undefined;
  private readonly knownRoutes = new WeakMap<Action, Route | undefined>();

  constructor(
    context: RelayContext,
    leases: Leases,
    private readonly deps: OutboxDeps,
    onOutcome: OnOutcome,
  ) {
    const { worker, backend, concurrency } = deps;
    const destination = new InProcessDestination(context, leases, worker);
    for (const [name, slots] of concurrency) {
      this.inProcess.set(name, new Queue(destination, slots, worker, onOutcome));
    }
    this.toBackEnd =
      backend &&
      new Queue(new BackEndDestination(context, backend, worker), BATCH, worker, onOutcome);
    this.all = [...this.inProcess.values(), ...(this.toBackEnd ? [this.toBackEnd] : [])];
  }

  get hasRows(): boolean {
    return this.all.some((queue) => queue.hasRows);
  }

  get runningJobs(): number {
    return this.all.reduce((sum, queue) => sum + queue.runningJobs, 0);
  }

  /** As of now: a module may be loaded later, and an action may be disabled. */
  routes(): Route[] {
    return this.deps.deferredActions().flatMap((action) => {
      if (!this.knownRoutes.has(action)) this.knownRoutes.set(action, this.routeOf(action));
      return this.knownRoutes.get(action) ?? [];
    });
  }

  /** An app that has a back end and no worker runs no job, and so has no route for some. */
  private routeOf(action: Action): Route | undefined {
    const { queue: name = DEFAULT_QUEUE, ordered, transactional, debounce } = action.options;
    const here = this.inProcess.get(name) ?? this.inProcess.get(DEFAULT_QUEUE);
    // Only the table can keep jobs in order, or end one in the job's own transaction.
    const queue = ordered || transactional ? here : (this.toBackEnd ?? here);
    if (!queue) return undefined;
    return {
      name: columnText(action.name),
      timeout: transactionTimeoutOf(action),
      queue,
      isOrdered: Boolean(ordered),
      isDebounced: Boolean(debounce),
    };
  }
}
