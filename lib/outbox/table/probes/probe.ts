import type { Session } from '../session.js';
import type { Sql } from '../sql.js';

/**
 * Says whether the transaction that wrote some rows is still open, and is the caller's. It is
 * `unsure` if the connection is in a transaction that may be a later one.
 */
export type TransactionCheck = (session: Session) => Promise<'open' | 'ended' | Unsure>;

export interface Unsure {
  /** What the user can change, so that the check can tell. */
  readonly cure: string;
}

/** The two halves of an `INSERT`: the table with its columns, and the rows. */
export interface Insertion {
  readonly into: Sql;
  readonly values: Sql;
}

export type GuardedInsert =
  | { readonly kind: 'written'; readonly check: TransactionCheck }
  | { readonly kind: 'noTransaction' }
  | { readonly kind: 'otherDatabase' };

/**
 * Finds out from the database what a client does not tell: whether it is a pool, and which
 * transaction a statement is in. There is one for each dialect, and each app has an instance.
 */
export interface Probe {
  /** Whether `query` gives the rows of a statement that starts with `WITH`. Only PostgreSQL needs that. */
  readonly givesRowsOfWith: boolean;

  /** Learns what the root client can do. */
  inspect(): Promise<void>;

  /** True only if the root client is a pool. A pool that is busy or still connecting may give false. */
  provePool(): Promise<boolean>;

  isInTransaction(session: Session): Promise<boolean>;

  /** Notes which transaction the session is in. */
  markTransaction(session: Session): Promise<TransactionCheck>;

  /** Asks, writes and marks in one statement. It gives nothing where there is no such statement. */
  insertIfInTransaction?(session: Session, rows: Insertion): Promise<GuardedInsert> | undefined;

  /** Writes through the root client. The result says later whether that is known to be committed. */
  insertAndTrack(rows: Insertion): Promise<() => Promise<boolean>>;

  /** Runs an `UPDATE` or a `DELETE` of the root client, without waiting on the app's own thread. */
  change(statement: Sql): Promise<void>;
}
