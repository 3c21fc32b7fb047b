import { settlesWithin } from '../support/eventual.js';
import type { DeferOptions } from './defer-options.js';
import { ListedTypes } from './format/listed-types.js';
import { InProcessQueue } from './in-process/in-process-queue.js';
import { JobDispatcher, type DispatcherDeps } from './job-dispatcher.js';
import { JobFactory } from './job-factory.js';
import type { JobBackend, JobQueue, Outbox, OutboxFactory } from './job-queue.js';
import { JobWorker, type WorkerDeps } from './worker/job-worker.js';

/** The deferred half of one app, from boot to shutdown. */
export class Jobs {
  readonly types: ListedTypes;
  readonly dispatcher: JobDispatcher;
  private readonly worker: JobWorker;
  private readonly queue: JobQueue;
  private readonly outbox: Outbox | undefined;
  private readonly drainTimeout: number;
  private waitedAtShutdown = 0;

  constructor(
    deps: WorkerDeps & DispatcherDeps,
    options: DeferOptions = {},
    backend?: JobBackend,
    outbox?: OutboxFactory,
  ) {
    const queues = new Map(Object.entries(options.queues ?? {}));
    this.drainTimeout = options.drainTimeout ?? 10_000;
    this.types = new ListedTypes(options.types);
    this.worker = new JobWorker(deps, this.types, options.context);
    this.queue = backend?.(this.worker, queues) ?? new InProcessQueue(this.worker, queues, options);
    this.outbox = outbox?.(this.queue, this.worker);
    const factory = new JobFactory(options, this.types, (message) => deps.warn(message));
    this.dispatcher = new JobDispatcher(deps, options, factory, this.queue, this.outbox);
  }

  async start(): Promise<void> {
    // First, so that a boot which it fails leaves no worker running.
    if (this.outbox) await this.outbox.start();
    this.queue.start?.();
  }

  async drain(): Promise<void> {
    // First, or a debounced job would start just ahead of the row that replaces it.
    if (this.outbox) await this.outbox.flush();
    const endHurry = this.queue.hurry?.();
    try {
      await this.outbox?.drain();
      await this.worker.active.whenEmpty();
    } finally {
      endHurry?.();
    }
  }

  /** Waits for the jobs in hand. All the calls of one shutdown share one `drainTimeout`. */
  async windDown(): Promise<void> {
    const { queue, outbox, drainTimeout } = this;
    const { active } = this.worker;
    queue.stop?.();
    if (outbox) await outbox.windDown();
    queue.hurry?.();
    while (active.size > 0) {
      const startedAt = performance.now();
      const timeLeft = Math.max(0, drainTimeout - this.waitedAtShutdown);
      const isInTime = await settlesWithin(active.whenEmpty(), timeLeft);
      if (!isInTime) await active.abortAll(drainTimeout);
      this.waitedAtShutdown += performance.now() - startedAt;
      if (outbox) await outbox.windDown();
      if (!isInTime) return;
    }
  }

  async close(): Promise<void> {
    await this.windDown();
    this.dispatcher.closed = true;
    this.outbox?.close();
    await this.queue.close?.();
  }
}
