import type { EventEmitter } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import * as bullmq from 'bullmq';
import { ignore } from '../../support/eventual.js';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { retryingForever, RETRY_PAUSE, type RetryStrategies } from '../connection/reconnection.js';

type Base = bullmq.Worker;

/** What a `Worker` of BullMQ 5 has, and one of 6 keeps in its back end. */
interface BullMq5Connections {
  readonly connection?: EventEmitter;
  readonly blockingConnection?: EventEmitter;
}

/** BullMQ's `Worker`, made so that no fault of Redis can have it spin. It waits for `run()`. */
export class GuardedWorker extends bullmq.Worker {
  constructor(
    private readonly redis: BullMqConnection,
    queueName: string,
    processor: bullmq.Processor,
    private readonly onTaken: (job: bullmq.Job) => void,
    options: Omit<bullmq.WorkerOptions, 'connection'>,
  ) {
    super(
      queueName,
      processor,
      {
        ...options,
        connection: redis.forWorkers,
        prefix: redis.prefix,
        // After a failed handshake, a running `Worker` spins on microtasks and freezes the process.
        autorun: false,
        // BullMQ's default has it idle for 15 s after an outage, and with 0 it spins.
        runRetryDelay: options.runRetryDelay || RETRY_PAUSE,
      },
      redis.backendFactory,
    );

    // BullMQ 5 drops a connection's listeners when it closes. A handshake that is cut short by the
    // closing then emits an error that nobody hears, and that ends the process.
    const { connection, blockingConnection } = this as BullMq5Connections;
    for (const emitter of [connection, blockingConnection]) {
      if (emitter) emitter.removeAllListeners = () => emitter;
    }
  }

  /** If this rejects, the worker is of no more use. */
  async handshake(): Promise<void> {
    // BullMQ 5 gives the client that waits for jobs. If it is a copy of the user's, it may give up,
    // and not every 5.x connects it again.
    const blocking = (await (this.waitUntilReady() as Promise<unknown>)) as
      { options?: RetryStrategies } | undefined;
    if (this.redis.isUserClient && blocking?.options) {
      Object.assign(blocking.options, retryingForever(blocking.options));
    }
  }

  /** A job is done only when Redis has been told so, after the processor has returned. */
  override processJob(...args: Parameters<Base['processJob']>): ReturnType<Base['processJob']> {
    const [job] = args;
    this.onTaken(job);
    return this.redis.inFlight.track(super.processJob(...args));
  }

  /**
   * If a check for stalled jobs outlasts `close()`, BullMQ 5 still sets the timer for the next one,
   * which keeps the process alive for 30 s. So such a check never returns.
   */
  protected override async checkConnectionError<T>(
    check: () => Promise<T>,
    delay?: number,
  ): Promise<T | undefined> {
    const result = await super.checkConnectionError(check, delay);
    return this.closing ? new Promise(ignore) : result;
  }

  /** The arguments differ between BullMQ 5 and 6. */
  protected override async moveToActive(...args: [token: string, name?: string]): Promise<any> {
    // A paused `Worker` that was already waiting for a job would still take one.
    if (this.isPaused()) return undefined;
    try {
      return await this.redis.inFlight.track(super.moveToActive(...args));
    } catch (error) {
      if (!this.isPaused()) this.redis.report(error);
      // When Redis refuses the command, BullMQ asks again at once, and for ever.
      return setTimeout(RETRY_PAUSE, undefined, { ref: false });
    }
  }
}
