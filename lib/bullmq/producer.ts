import { setTimeout } from 'node:timers/promises';
import { Queue, type DefaultJobOptions } from 'bullmq';
import type { Job } from '../deferred/job.js';
import { HooksError } from '../errors.js';
import type { RetryOptions } from '../registry/action.js';
import { settlesWithin } from '../support/eventual.js';
import { ACTION_BACKOFF, type Link } from './link.js';

/** How long a hand-off waits for Redis, in milliseconds. */
const HAND_OFF_TIMEOUT = 3000;

interface Connection {
  readonly queue: Queue<Job>;
  client?: { readonly status: string };
}

/** Stores jobs. */
export class Producer {
  private connection: Connection | undefined;

  constructor(
    private readonly link: Link,
    private readonly jobOptions: DefaultJobOptions | undefined,
  ) {}

  async add(job: Job, retry: RetryOptions | undefined): Promise<void> {
    const deadline = performance.now() + HAND_OFF_TIMEOUT;
    const timeLeft = (): number => deadline - performance.now();

    // A command given to a client that is offline would be sent long after the caller was told
    // that it had failed.
    while (this.connect().client?.status !== 'ready') {
      if (timeLeft() <= 0) throw unavailable('could not be reached');
      await setTimeout(20);
    }
    const options = retry && { attempts: retry.attempts, backoff: { type: ACTION_BACKOFF } };
    const stored = this.connect().queue.add(job.action, job, options);
    if (!(await settlesWithin(stored, Math.max(timeLeft(), 1000)))) {
      throw unavailable('did not confirm the job, and may yet store it');
    }
    await stored;
  }

  connect(): Connection {
    if (this.connection) return this.connection;
    const { link } = this;
    const queue = new Queue<Job>(link.queueName, {
      ...link.options,
      defaultJobOptions: { removeOnComplete: true, removeOnFail: false, ...this.jobOptions },
    });
    queue.on('error', link.onError);

    const connection: Connection = { queue };
    queue.getBackend().client.then(
      (client) => (connection.client = client),
      // A `Queue` whose first handshake has failed never recovers.
      () => (this.connection === connection ? this.close() : undefined),
    );
    return (this.connection = connection);
  }

  /** By force, since a polite `QUIT` waits for a server that may be gone. */
  async close(): Promise<void> {
    const queue = this.connection?.queue;
    this.connection = undefined;
    await queue?.getBackend().close(true).catch(this.link.onError);
  }
}

function unavailable(what: string): HooksError {
  return new HooksError(
    'HOOKS_QUEUE_UNAVAILABLE',
    `After ${HAND_OFF_TIMEOUT} ms, Redis ${what}. Check the server and \`connection\`.`,
  );
}
