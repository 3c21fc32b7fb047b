import { hasMethods, type HandleWork } from './client.js';
import { cannotOpen } from './errors.js';

/** A `TransactionHost` of `@nestjs-cls/transactional`. */
export interface OrmTransactionHost {
  readonly tx: unknown;
  isTransactionActive(): boolean;
  withoutTransaction(work: () => Promise<void>): Promise<unknown>;
}

interface OpeningHost extends OrmTransactionHost {
  withTransaction(
    propagation: string,
    options: object,
    work: () => Promise<void>,
  ): Promise<unknown>;
  /** Not public. */
  setTxInstance(handle: unknown): void;
}

export function isHost(value: unknown): value is OrmTransactionHost {
  return hasMethods(value, 'isTransactionActive', 'withoutTransaction');
}

export function activeTransactionOf(host: OrmTransactionHost): unknown {
  return host.isTransactionActive() ? host.tx : undefined;
}

export function rootClientOf(host: OrmTransactionHost): unknown {
  if (!host.isTransactionActive()) return host.tx;
  // An app may be built inside a transaction. The host calls its work at once.
  let client: unknown;
  void host.withoutTransaction(async () => {
    client = host.tx;
  });
  return client;
}

/** A stand-in for a host, with only the members that the outbox needs, passes too. */
export function hasHostInternals(host: OrmTransactionHost): boolean {
  return !hasMethods(host, 'withTransaction') || hasMethods(host, 'setTxInstance');
}

export function beginInHost(
  host: OrmTransactionHost,
  work: HandleWork,
  settings: object,
): Promise<unknown> {
  return opening(host).withTransaction('REQUIRES_NEW', settings, () => work(host.tx));
}

/**
 * Makes a savepoint's handle the host's `tx`. `Propagation.Nested` would not do: with an adapter
 * that has no savepoints, it opens a separate transaction.
 */
export async function withHostOn(
  host: OrmTransactionHost,
  handle: unknown,
  work: () => Promise<void>,
): Promise<void> {
  if (activeTransactionOf(host) === handle) return work();
  await host.withoutTransaction(async () => {
    opening(host).setTxInstance(handle);
    await work();
  });
}

export async function outsideHost<T>(host: OrmTransactionHost, work: () => Promise<T>): Promise<T> {
  let result!: T;
  await host.withoutTransaction(async () => {
    result = await work();
  });
  return result;
}

function opening(host: OrmTransactionHost): OpeningHost {
  if (hasMethods(host, 'withTransaction')) return host as OpeningHost;
  throw cannotOpen(
    'cannot open through a host that has no `withTransaction`. Give the adapter the ' +
      '`TransactionHost` of `@nestjs-cls/transactional`, or the client itself.',
  );
}
