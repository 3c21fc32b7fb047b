import type { Action } from '../registry/action.js';
import type { HooksError } from '../support/errors.js';
import { settlesWithin } from '../support/eventual.js';
import type { DeferOptions } from './defer-options.js';
import { ListedTypes } from './format/listed-types.js';
import { InProcessQueue } from './in-process/in-process-queue.js';
import { JobDispatcher, type DispatcherDeps } from './job-dispatcher.js';
import { JobFactory } from './job-factory.js';
import {
  concurrencyOf,
  type JobBackend,
  type JobQueue,
  type Outbox,
  type OutboxDeps,
  type OutboxFactory,
  type ShutdownTime,
} from './job-queue.js';
import { refusalOf, type JobSetUp } from './refusals.js';
import { keepSpecimens } from './specimens.js';
import type { ActiveJobs } from './worker/active-jobs.js';
import { JobWorker, type WorkerDeps } from './worker/job-worker.js';

/** The deferred half of one app, from boot to shutdown. */
export class Jobs {
  readonly types: ListedTypes;
  readonly dispatcher: JobDispatcher;
  private readonly active: ActiveJobs;
  private readonly queue: JobQueue;
  private readonly outbox: Outbox | undefined;
  private readonly setUp: JobSetUp;
  private readonly areStored: boolean;
  private readonly drainTimeout: number;
  private waitedAtShutdown = 0;

  constructor(
    deps: WorkerDeps & DispatcherDeps & Pick<OutboxDeps, 'deferredActions'>,
    options: DeferOptions = {},
    createBackend?: JobBackend,
    createOutbox?: OutboxFactory,
  ) {
    this.drainTimeout = options.drainTimeout ?? 10_000;
    this.types = new ListedTypes(options.types);
    const worker = new JobWorker(deps, this.types, options.context);
    const named = new Map(Object.entries(options.queues ?? {}));
    const backend = createBackend?.(worker, named);
    const concurrency = backend
      ? (backend.concurrency ?? new Map())
      : concurrencyOf(named, options.concurrency);
    const deferredActions = (): readonly Action[] => deps.deferredActions();
    this.active = worker.active;
    this.queue = backend ?? new InProcessQueue(worker, concurrency, options.maxPending);
    this.outbox = createOutbox?.({ worker, backend, concurrency, deferredActions });
    this.areStored = Boolean(backend ?? this.outbox);
    if (this.areStored) keepSpecimens();
    const factory = new JobFactory(options, this.types, (message) => deps.warn(message));
    this.setUp = {
      options,
      hasBullMqAlone: Boolean(backend) && !this.outbox,
      driver: deps.transactions?.driver,
    };
    this.dispatcher = new JobDispatcher(deps, this.setUp, factory, this.queue, this.outbox);
  }

  /** The errors for the actions whose jobs this app cannot run. */
  refusalsOf(actions: readonly Action[]): HooksError[] {
    return actions.flatMap((action) => refusalOf(action, this.setUp) ?? []);
  }

  async start(): Promise<void> {
    // First, so that a boot which it fails leaves no worker running.
    if (this.outbox) await this.outbox.start();
    this.queue.start?.();
  }

  async drain(): Promise<void> {
    const resumeWaits = this.queue.skipDebounceWaits?.();
    try {
      await this.outbox?.drain();
      await this.active.whenEmpty();
    } finally {
      resumeWaits?.();
    }
  }

  /** Waits for the jobs in hand. All the calls of one shutdown share one `drainTimeout`. */
  async windDown(): Promise<void> {
    const { queue, outbox, active, drainTimeout } = this;
    queue.stop?.();
    queue.skipDebounceWaits?.();
    for (;;) {
      const startedAt = performance.now();
      const hasMoreRows = outbox !== undefined && (await outbox.windDown(this.shutdownTime));
      if (!hasMoreRows && active.size === 0) return;
      const timeLeft = drainTimeout - this.waitedAtShutdown;
      const isInTime = await settlesWithin(active.whenEmpty(), Math.max(0, timeLeft));
      this.waitedAtShutdown += performance.now() - startedAt;
      if (!isInTime || timeLeft <= 0) break;
    }
    outbox?.stopClaiming();
    await active.abortAll(drainTimeout, this.areStored);
    // Once more, to save what has become of the aborted jobs.
    await outbox?.windDown(this.shutdownTime);
  }

  async close(): Promise<void> {
    await this.windDown();
    this.dispatcher.closed = true;
    this.outbox?.close();
    await this.queue.close?.();
  }

  private get shutdownTime(): ShutdownTime {
    const total = this.drainTimeout;
    return { left: Math.max(0, total - this.waitedAtShutdown), total };
  }
}
