import type { EventEmitter } from 'node:events';
import type { HooksOutboxOptions } from './outbox-options.js';
import {
  BARE_CONNECTION,
  hasMethods,
  outboxOptions,
  tracked,
  type Adapter,
  type OrmOptions,
  type OrmTransactionHost,
  type Statement,
  type Target,
} from './adapter.js';
import type { OrmTransaction } from './orm.js';

interface Queryable {
  query(sql: string, params: unknown[]): Promise<{ rows: unknown[] }>;
}

interface PgPool {
  readonly _clients?: unknown[];
}

interface PgClient {
  /** The native client has none. */
  readonly connection?: EventEmitter;
  /** `I` is idle. Older versions of pg lack the method. */
  getTransactionStatus?(): 'I' | 'T' | 'E' | null;
}

/**
 * The outbox's options for a `Pool` of pg, or a single `Client`. A run's `transaction` is the client
 * on which you sent `BEGIN`. Without one, it joins the host's.
 */
export function fromPg(
  client: { query: unknown; connect: unknown; end: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(PG, client, options);
}

const PG: Adapter = {
  name: 'fromPg',
  expects: { client: 'a `Pool` of pg', transaction: 'the client on which you sent `BEGIN`' },
  open(client) {
    const isSingleClient = isClient(client) && !hasMethods(client, 'release');
    if (!isPool(client) && !isSingleClient) return undefined;
    const root: Target = { run: (statement) => runOn(client, statement) };
    return {
      database: 'postgres',
      root,
      resolve(handle) {
        // A single client does not show whose transaction it is in, so the database is asked.
        if (handle === client || isPool(handle)) return root;
        if (!isClient(handle)) return undefined;
        if (!isInPool(client, handle)) return 'foreign';
        return {
          run: (statement) => runOn(handle, statement),
          transaction: followPgTransaction(handle) ?? BARE_CONNECTION,
        };
      },
    };
  },
};

function isPool(value: any): boolean {
  return hasMethods(value, 'query', 'connect') && typeof value.totalCount === 'number';
}

function isClient(value: unknown): boolean {
  return hasMethods(value, 'query', 'escapeLiteral');
}

async function runOn(client: Queryable, { sql, params }: Statement): Promise<unknown> {
  const { rows } = await client.query(sql, params);
  return rows;
}

export function isInPool(pool: PgPool, client: unknown): boolean {
  return pool._clients?.includes(client) ?? false;
}

const openTransactions = new WeakMap<PgClient, OrmTransaction>();

/**
 * The transaction that a client is known to be in. The client goes on to serve other requests, so
 * the server's next report of an idle connection ends this one for good.
 */
export function followPgTransaction(client: PgClient): OrmTransaction | undefined {
  const { connection } = client;
  const status = client.getTransactionStatus?.();
  if (!connection || !status || status === 'I') return undefined;
  const known = openTransactions.get(client);
  if (known) return known;

  const transaction = tracked(() => openTransactions.get(client) !== transaction);
  const end = (): void => {
    openTransactions.delete(client);
    connection.off('readyForQuery', endIfIdle).off('end', end);
  };
  const endIfIdle = (message: { status: string }): void => {
    if (message.status === 'I') end();
  };
  connection.on('readyForQuery', endIfIdle).on('end', end);
  openTransactions.set(client, transaction);
  return transaction;
}
