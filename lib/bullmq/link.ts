import { setImmediate } from 'node:timers/promises';
import type { ConnectionOptions } from 'bullmq';
import { HooksLogger } from '../hooks.logger.js';
import { errorMessage, isPlainObject } from '../support/text.js';
import type { HooksBullMqOptions } from './hooks-bullmq.options.js';

/** The back-off type of jobs whose pauses come from their action's `retry`. It is stored with them. */
export const ACTION_BACKOFF = 'nest-hooks';

/** A client that cannot connect says so several times a second. */
const REPEAT_ERRORS_AFTER = 60_000;

/** What the producer and the consumer have in common. */
export class Link {
  readonly queueName: string;
  readonly options: { connection: ConnectionOptions; prefix: string };
  private readonly logger = new HooksLogger();
  private lastError = { message: '', at: -Infinity };
  private readonly inFlight = new Set<Promise<unknown>>();

  constructor({ connection, queueName = 'nest-hooks', prefix = 'bull' }: HooksBullMqOptions) {
    this.queueName = queueName;
    // BullMQ's own default waits up to 20 s, and hand-offs would fail that long after Redis is back.
    const retryStrategy = (times: number): number => Math.min(times * 100, 1000);
    this.options = {
      connection: isPlainObject(connection) ? { retryStrategy, ...connection } : connection,
      prefix,
    };
  }

  readonly onError = (error: unknown): void => {
    const seen = { message: errorMessage(error), at: performance.now() };
    const { message, at } = this.lastError;
    if (seen.message === message && seen.at - at < REPEAT_ERRORS_AFTER) return;
    this.lastError = seen;
    this.logger.error('BullMQ', error);
  };

  /** Notes an exchange with Redis that closing should not cut short. */
  track<T>(exchange: Promise<T>): Promise<T> {
    const forget = (): void => void this.inFlight.delete(exchange);
    this.inFlight.add(exchange);
    exchange.then(forget, forget);
    return exchange;
  }

  /** One exchange leads to the next within a turn of the event loop, which is not yet quiet. */
  async whenQuiet(): Promise<void> {
    while (this.inFlight.size > 0) {
      await Promise.allSettled(this.inFlight);
      await setImmediate();
    }
  }
}
