import { HookHandOffError, HooksError } from '../support/errors.js';
import type { Action } from '../registry/action.js';
import { hookNameOf } from '../registry/hook-class.js';
import { releaseOnce } from '../registry/once.js';
import type { DeferredActions } from '../runner/deps.js';
import { aDelay, aLimit, type Rules } from '../support/check-options.js';
import { settlesWithin } from '../support/eventual.js';
import { quoted } from '../support/text.js';
import { InProcessQueue } from './in-process/in-process-queue.js';
import type { JobBackend, JobQueue } from './job-queue.js';
import { JobWorker, type WorkerDeps } from './worker/job-worker.js';
import { listedClassOf, type Job } from './format/job.js';
import { writePayload, type Payload } from './format/payload.js';

/** The limits on deferred actions. */
export interface DeferOptions {
  /** How many jobs run at a time in process. Default 10. */
  concurrency?: number;
  /** How many jobs may be unfinished in process before a hand-off fails. Default 10,000. */
  maxPending?: number;
  /** How large the stored form of a hook may be. Default 1 MiB. */
  maxPayloadBytes?: number;
  /** Milliseconds that shutdown waits for jobs before it aborts them. Default 10,000. */
  drainTimeout?: number;
}

export const DEFER_RULES: Rules<DeferOptions> = {
  concurrency: aLimit,
  maxPending: aLimit,
  maxPayloadBytes: aLimit,
  drainTimeout: aDelay,
};

/** Turns deferred actions into jobs, and looks after the queue from boot to shutdown. */
export class JobDispatcher {
  private readonly worker: JobWorker;
  private readonly queue: JobQueue;
  private readonly maxPayloadBytes: number;
  private readonly drainTimeout: number;
  private waitedAtShutdown = 0;
  private closed = false;

  constructor(
    private readonly host: WorkerDeps,
    options: DeferOptions = {},
    backend?: JobBackend,
  ) {
    const { concurrency = 10, maxPending = 10_000 } = options;
    this.maxPayloadBytes = options.maxPayloadBytes ?? 1024 * 1024;
    this.drainTimeout = options.drainTimeout ?? 10_000;
    this.worker = new JobWorker(host);
    this.queue = backend?.(this.worker) ?? new InProcessQueue(this.worker, concurrency, maxPending);
  }

  /** Queues a job for each action. One that cannot be queued does not hold back the others. */
  async handOff(
    { hookName, actions, value, trace }: DeferredActions,
    result: unknown,
  ): Promise<void> {
    let payload: Payload | undefined;
    const outcomes = await Promise.allSettled(
      actions.map(async (deferred) => {
        const action = this.recipientOf(deferred);
        const hookClass = listedClassOf(action, value);
        payload ??= writePayload(value as object, hookClass, this.maxPayloadBytes);
        const job: Job = { version: 1, action: action.name, hook: hookNameOf(hookClass), payload };
        await this.queue.add(trace ? { ...job, trace } : job, action.options.retry);
      }),
    );

    const failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (!failure) return;
    const left = actions.filter((_, index) => outcomes[index].status === 'rejected');
    left.forEach(releaseOnce);
    throw new HookHandOffError(
      hookName,
      left.map(({ name }) => name),
      result,
      failure.reason,
    );
  }

  drain(): Promise<void> {
    return this.worker.held.whenEmpty();
  }

  start(): void {
    this.queue.start?.();
  }

  /** Waits for the jobs in hand. All the calls of one shutdown share one `drainTimeout`. */
  async windDown(): Promise<void> {
    this.queue.stop?.();
    if (this.worker.held.size === 0) return;
    const startedAt = performance.now();
    const timeLeft = Math.max(0, this.drainTimeout - this.waitedAtShutdown);
    if (!(await settlesWithin(this.drain(), timeLeft)))
      await this.worker.held.abortAll(this.drainTimeout);
    this.waitedAtShutdown += performance.now() - startedAt;
  }

  async close(): Promise<void> {
    await this.windDown();
    this.closed = true;
    await this.queue.close?.();
  }

  /** The action that has the name now, which may have replaced the one that the run began with. */
  private recipientOf(action: Action): Action {
    if (this.closed) {
      throw new HooksError(
        'HOOKS_SHUTDOWN',
        'The app has shut down. Run the hook before it closes.',
      );
    }
    const recipient = this.host.deferredAction(action.name) ?? action;
    // A boot refuses this, but a lazily loaded module cannot be refused.
    if (recipient !== action && this.host.isRegistered(action)) {
      throw new HooksError(
        'HOOKS_INVALID_ACTION',
        `Another deferred action is named ${quoted(action.name)}. Give each a name of its own.`,
      );
    }
    return recipient;
  }
}
