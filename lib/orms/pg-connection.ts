import type { EventEmitter } from 'node:events';
import { hasMethods, tracked } from './client.js';
import type { OrmTransaction } from './orm.js';

/** A connection of pg, on which several ORMs are built. */
export interface PgClient {
  /** The native client has none. */
  readonly connection?: EventEmitter;
  readonly readyForQuery?: boolean;
  /** `I` is idle, and `E` is aborted. Older versions of pg lack the method. */
  getTransactionStatus?(): 'I' | 'T' | 'E' | null;
}

export function isPgPool(value: any): boolean {
  return hasMethods(value, 'query', 'connect') && typeof value.totalCount === 'number';
}

export function isPgClient(value: unknown): boolean {
  return hasMethods(value, 'query', 'escapeLiteral');
}

export function isInPool(pool: { _clients?: unknown[] }, client: unknown): boolean {
  return pool._clients?.includes(client) ?? false;
}

/** pg reports an error before the status that follows it, so a busy client's status is out of date. */
export function settledStatusOf(client: PgClient | undefined): 'I' | 'T' | 'E' | undefined {
  if (client?.readyForQuery !== true) return undefined;
  return client.getTransactionStatus?.() ?? undefined;
}

export function isInPgTransaction(client: PgClient | undefined): boolean {
  const status = client?.getTransactionStatus?.();
  return status === 'T' || status === 'E';
}

const openTransactions = new WeakMap<PgClient, OrmTransaction>();

/**
 * The transaction that a client is known to be in. The client goes on to serve other requests, so
 * the server's next report of an idle connection ends this one for good.
 */
export function followPgTransaction(client: PgClient | undefined): OrmTransaction | undefined {
  if (!client?.connection || !isInPgTransaction(client)) return undefined;
  const { connection } = client;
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
