import type { Job, Processor, WorkerOptions } from 'bullmq';
import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { GuardedWorker } from './guarded-worker.js';
import { RETRY_PAUSE } from '../connection/reconnection.js';
import { isInfoDenied } from '../connection/redis-errors.js';

/** What a queue's worker is made from. */
export interface WorkerSetup {
  readonly queueName: string;
  readonly options: Omit<WorkerOptions, 'connection'>;
  readonly process: Processor;
  /** Called first for each job, also for one that BullMQ then fails without `process`. */
  readonly onTaken: (job: Job) => void;
  readonly onCompleted: (job: Job) => void;
  readonly onFailed: (job: Job | undefined, error: Error) => void;
  /** Told of each error of the worker, which is logged as well. */
  readonly onError: (error: Error) => void;
}

/**
 * Gets one worker running. A worker whose handshake fails is replaced, before it has taken any job.
 * From then on its clients reconnect by themselves, as the producer's does.
 */
export class WorkerSupervisor {
  private worker: GuardedWorker;
  private nextTry: NodeJS.Timeout | undefined;
  private stopped = false;
  private canCheckVersion = true;

  /** Throws if BullMQ refuses the options, so that they fail the boot. */
  constructor(
    private readonly connection: BullMqConnection,
    private readonly setup: WorkerSetup,
  ) {
    connection.open();
    this.worker = this.startWorker();
  }

  get isStopped(): boolean {
    return this.stopped;
  }

  /** Takes no more jobs, and goes on with those that are running. */
  stop(): void {
    this.stopped = true;
    clearTimeout(this.nextTry);
    this.worker.pause(true).catch(this.connection.report);
  }

  async close(): Promise<void> {
    this.stop();
    await this.worker.close(true);
  }

  private startWorker(): GuardedWorker {
    const { queueName, process, options, onTaken, onCompleted, onFailed } = this.setup;
    const worker = new GuardedWorker(
      this.connection,
      queueName,
      process,
      onTaken,
      this.canCheckVersion ? options : { ...options, skipVersionCheck: true },
    );
    worker.on('completed', onCompleted);
    worker.on('failed', onFailed);
    worker.on('error', (error) => {
      this.setup.onError(error);
      // Closing cuts its commands short, which is expected.
      if (!worker.closing) this.onError(error);
    });
    worker
      .handshake()
      .then(
        () => (this.stopped ? undefined : worker.run()),
        (error: unknown) => this.replaceWorker(error),
      )
      .catch(this.onError);
    return worker;
  }

  private async replaceWorker(error: unknown): Promise<void> {
    if (this.stopped) return;
    this.onError(error);
    this.tryLater();
    await this.worker.close(true);
  }

  private tryLater(): void {
    this.nextTry = setTimeout(() => {
      if (!this.connection.isReady) {
        this.tryLater();
        return;
      }
      try {
        this.worker = this.startWorker();
      } catch (error) {
        this.onError(error);
        this.tryLater();
      }
    }, RETRY_PAUSE);
  }

  private readonly onError = (error: unknown): void => {
    if (!isInfoDenied(error)) {
      this.connection.report(error);
      return;
    }
    this.canCheckVersion = false;
    this.connection.log.warnOnce(
      "the Redis user may not run INFO, so the server's version and eviction policy go unchecked. " +
        'Add `+info` to its ACL, or set `skipVersionCheck: true` in `workerOptions`.',
    );
  };
}
