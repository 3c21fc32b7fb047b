import * as bullmq from 'bullmq';
import { HooksError } from '../../support/errors.js';
import { ignore } from '../../support/eventual.js';
import { errorMessage } from '../../support/text.js';
import { checkNoKeyPrefix, checkNotPostgres, invalidSetup } from './check-connection.js';
import { ConnectionLog } from './connection-log.js';
import { Deadlines } from './deadlines.js';
import { InFlight } from './in-flight.js';
import { retryingForever, type RetryStrategies } from './reconnection.js';
import { describeRedisError, isConnectionClosed, withoutCommand } from './redis-errors.js';

/** BullMQ does its handshake once, and an object whose handshake has failed never recovers. */
const NO_HANDSHAKE = { skipWaitingForReady: true, skipVersionCheck: true };

const CLIENT_HAS_ENDED =
  'The client passed as `connection` has ended. Call its `connect()`, or give it a ' +
  '`retryStrategy` that never gives up.';

/** The app's way to Redis, for any number of queues and workers. It connects when first needed. */
export class BullMqConnection {
  readonly inFlight = new InFlight();
  readonly log = new ConnectionLog();
  private readonly queues: bullmq.Queue[] = [];
  /** On one timer: with one each, a burst of hand-offs would leave no time to connect. */
  private readonly waitsForReady = new Deadlines();
  private state: 'new' | 'open' | 'closed' = 'new';
  /** Why the client is not ready, if it has told us. */
  private lastError: unknown;

  private constructor(
    /** What every `Queue` sends its commands through. It is never replaced. */
    readonly client: bullmq.RedisClient,
    /** Whether the client is the user's, and so theirs to reconnect and to close. */
    readonly isUserClient: boolean,
    /** The `connection` of a `Worker`. */
    readonly forWorkers: bullmq.ConnectionOptions,
    readonly prefix: string,
  ) {}

  /** Opens no socket. It fails on what no server could mend, such as a missing package. */
  static async create(given: bullmq.ConnectionOptions, prefix: string): Promise<BullMqConnection> {
    checkNotPostgres(given);
    checkNoKeyPrefix(given);
    if (bullmq.isRedisInstance(given)) {
      return new BullMqConnection(await clientFor(given), true, given, prefix);
    }

    const options = { ...given, ...retryingForever(given as RetryStrategies) };
    const client = await clientFor({ ...options, lazyConnect: true });
    // The query of a URL may set it too.
    checkNoKeyPrefix(client);
    // With these, a worker's handshake and the outcomes of its jobs wait for Redis, and do not fail.
    const waitForRedis = {
      lazyConnect: false,
      enableOfflineQueue: true,
      maxRetriesPerRequest: null,
    };
    const forWorkers = { ...options, ...waitForRedis } as bullmq.ConnectionOptions;
    return new BullMqConnection(client, false, forWorkers, prefix);
  }

  /** Whether a command would be sent now, and not be held back until Redis returns. */
  get isReady(): boolean {
    return this.client.status === 'ready';
  }

  /** The app's default back end, unless that is PostgreSQL. BullMQ 5 has none of these. */
  get backendFactory(): typeof bullmq.createRedisBackend {
    const factory: unknown = bullmq.getDefaultBackendFactory?.();
    return factory === bullmq.createPostgresBackend
      ? bullmq.createRedisBackend
      : (factory as typeof bullmq.createRedisBackend);
  }

  open(): void {
    if (this.state !== 'new') return;
    this.state = 'open';
    this.client.on('error', this.onClientError);
    this.client.on('ready', this.onReady);
    // The reason for a failure comes as an `error` event.
    if (this.client.status === 'wait') this.client.connect().catch(ignore);
  }

  /** A `Queue` that can be made while Redis is down, and works whenever it is up. */
  createQueue(name: string, defaultJobOptions: bullmq.DefaultJobOptions): bullmq.Queue {
    this.open();
    const queue = new bullmq.Queue(
      name,
      { connection: this.client, prefix: this.prefix, defaultJobOptions, ...NO_HANDSHAKE },
      this.backendFactory,
    );
    queue.on('error', this.report);
    this.queues.push(queue);
    return queue;
  }

  /** Whether the client is ready within `ms`. */
  becomesReady(ms: number): Promise<boolean> {
    if (this.isReady || this.state === 'closed') return Promise.resolve(this.isReady);
    return new Promise((resolve) => this.waitsForReady.set(() => resolve(this.isReady), ms));
  }

  /** The error for a caller whom Redis has failed. */
  unavailable(problem: string, error: unknown = this.reasonFor(this.lastError)): HooksError {
    const reason = error ? describeRedisError(error) : 'Check the server and `connection`.';
    const options = error ? { cause: withoutCommand(error) } : undefined;
    return new HooksError('HOOKS_QUEUE_UNAVAILABLE', `${problem}. ${reason}`, options);
  }

  /** Logs an error of a queue, a worker or a client. */
  readonly report = (error: unknown): void => {
    if (this.state === 'closed') return;
    if (this.isReady) this.log.fault(error);
    else this.log.outage(this.reasonFor(error));
  };

  /** By force, since a polite `QUIT` waits for a server that may be gone. */
  async close(): Promise<void> {
    this.state = 'closed';
    this.waitsForReady.expireAll();
    await Promise.allSettled(this.queues.map((queue) => queue.close()));
    this.client.off('ready', this.onReady);
    // A client of our own keeps its listener, or ioredis would print the errors that are yet to come.
    if (this.isUserClient) this.client.off('error', this.onClientError);
    else this.client.disconnect();
  }

  private reasonFor(error: unknown): unknown {
    return this.isUserClient && this.client.status === 'end' ? CLIENT_HAS_ENDED : error;
  }

  private readonly onClientError = (error: unknown): void => {
    if (!this.isReady && !isConnectionClosed(error)) this.lastError = error;
    this.report(error);
  };

  private readonly onReady = (): void => {
    this.lastError = undefined;
    this.log.connected();
    if (this.isReady) this.waitsForReady.expireAll();
  };
}

/** BullMQ makes or adapts the client, since it may have an ioredis that this package cannot see. */
async function clientFor(connection: object): Promise<bullmq.RedisClient> {
  try {
    const maker = new bullmq.RedisConnection(connection, {
      ...NO_HANDSHAKE,
      blocking: false,
      shared: true,
    }).on('error', ignore);
    const client = await maker.client;
    // As the client is `shared`, this only takes BullMQ's listeners off it.
    await maker.close();
    return client;
  } catch (error) {
    // No `cause`: the error for a malformed URL holds the URL, password and all.
    throw invalidSetup(
      errorMessage(error).includes("'ioredis'")
        ? 'BullMQ 6 does not install a Redis client. Run `npm install ioredis`.'
        : `no client can be made from \`connection\`. ${describeRedisError(error)}`,
    );
  }
}
