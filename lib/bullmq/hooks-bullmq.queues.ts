import type { Queue } from 'bullmq';

/**
 * BullMQ's own `Queue` objects, for a dashboard, a health check or retries. Any module can inject
 * it, and use it in a constructor or a factory. The module closes the queues.
 */
export abstract class HooksBullMqQueues {
  /** The queue of this name in `defer.queues`, or the default queue. It throws if there is none. */
  abstract get(name?: string): Queue;

  /** The default queue, then those of `defer.queues`. With `enabled: false` there are none. */
  abstract all(): Queue[];
}
