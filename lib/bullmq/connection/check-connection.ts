import * as bullmq from 'bullmq';
import { invalidOption } from '../../support/check-options.js';
import type { HooksError } from '../../support/errors.js';
import { HASH_TAG_CURE } from './redis-errors.js';

/** What the checks read of a client, or of the options for one. */
interface Settings {
  readonly keyPrefix?: unknown;
  readonly maxRetriesPerRequest?: unknown;
  readonly isCluster?: boolean;
  readonly options?: Settings;
  readonly redisOptions?: Settings;
}

export function invalidSetup(problem: string): HooksError {
  return invalidOption('`HooksBullMqModule`', problem);
}

/** ioredis would prefix the keys that BullMQ passes, but not those that its scripts put together. */
export function checkNoKeyPrefix(connection: object): void {
  const { keyPrefix, options } = connection as Settings;
  if (!(keyPrefix || options?.keyPrefix || options?.redisOptions?.keyPrefix)) return;
  throw invalidSetup(
    '`connection` has a `keyPrefix`, with which BullMQ runs jobs twice. Remove it, and set the ' +
      "module's `prefix` instead.",
  );
}

/** The prefix is not changed for the user: every app and tool on the queue must agree on it. */
export function checkHashTag(connection: object, prefix: string, queueName: string): void {
  if (!(connection as Settings).isCluster) return;
  if (/^[^{]*\{[^}]+\}/.test(`${prefix}:${queueName}`)) return;
  throw invalidSetup(`every job would fail with CROSSSLOT. ${HASH_TAG_CURE}`);
}

/** BullMQ refuses this too, but leaves a connection open when it does. */
export function checkUnlimitedRetries(client: object): void {
  const { isCluster, options } = client as Settings;
  if (!(isCluster ? options?.redisOptions : options)?.maxRetriesPerRequest) return;
  throw invalidSetup(
    'a worker cannot use a client that limits its retries. Create the client with ' +
      '`maxRetriesPerRequest: null`, or pass its options as `connection`.',
  );
}

/** BullMQ 6 lets an app make PostgreSQL its default back end. Deferred actions need Redis. */
export function checkNotPostgres(connection: object): void {
  if (bullmq.getDefaultBackendFactory?.() === bullmq.createRedisBackend) return;
  const { url, port } = connection as { url?: unknown; port?: unknown };
  const isPostgres =
    ['connectionString', 'database', 'user', 'schema', 'query'].some((key) => key in connection) ||
    (typeof url === 'string' && url.startsWith('postgres')) ||
    Number(port) === 5432;
  if (!isPostgres) return;
  throw invalidSetup(
    "BullMQ's PostgreSQL back end is not supported. Pass a Redis `connection`; the app's other " +
      'queues can stay on PostgreSQL.',
  );
}
