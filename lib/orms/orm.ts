import type { HooksOutboxOptions } from './outbox-options.js';

/** What an ORM knows of the transaction that a statement would join. */
export interface OrmTransaction {
  /**
   * It is asked again later, in any async context, so it must follow this one transaction.
   *
   * - `open` and `ended`: the ORM keeps track, and says so.
   * - `begun`: this is a transaction object, and the ORM does not say whether it has ended.
   * - `unknown`: this is a bare connection, on which the user may have sent `BEGIN`.
   */
  state(): 'open' | 'ended' | 'begun' | 'unknown';
}

/** How a client reaches its database. */
export interface Connections {
  /**
   * Whether a statement of the root client may fall into whatever transaction is open. In a pool it
   * never does, not even in a pool of one, where it waits. It is `true` for every client of SQLite.
   */
  readonly isShared: boolean;
  /** How many transactions can be open at once, if the client tells. */
  readonly limit: number | undefined;
}

/** What a `from…` function knows beside `dialect` and `query`. */
export interface Orm {
  /**
   * Looks at a run's `transaction`, or without one at the caller's async context. It gives nothing
   * if `query` would use the root client, and `foreign` for a transaction of another database.
   * It throws a `HooksError` for a `transaction` that is not of this ORM.
   */
  findTransaction(transaction: unknown): OrmTransaction | 'foreign' | undefined;
  /** From the client's settings, with no statement. Some tell `limit` only once they are connected. */
  connections(): Connections;
}

/** A symbol, so that it survives a spread of the options and yet is no option itself. */
const ORM = Symbol.for('nest-hooks:orm');

/** The module's options, with what the ORM knows attached. */
export function withOrm(options: HooksOutboxOptions, orm: Orm): HooksOutboxOptions {
  return Object.assign(options, { [ORM]: orm });
}

/** Absent if `query` was written by hand. */
export function ormOf(options: HooksOutboxOptions): Orm | undefined {
  return (options as { [ORM]?: Orm })[ORM];
}
