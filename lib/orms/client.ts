import { invalidOption } from '../support/check-options.js';
import type { DriverRequest } from '../transactions/driver.js';
import type { Connections, OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';

export type DialectName = HooksOutboxOptions['dialect'];

export interface Statement {
  readonly dialect: DialectName;
  readonly sql: string;
  readonly params: unknown[];
}

/** Where statements go: the root client, or one transaction. */
export interface Target {
  run(statement: Statement): Promise<unknown>;
  /** Absent for the root client. */
  readonly transaction?: OrmTransaction;
}

/** One root client of an ORM. */
export interface OrmClient {
  /** The ORM's own name for its database, if it tells. */
  readonly database: string | undefined;
  /** Joins no transaction, not even the ORM's ambient one. */
  readonly root: Target;
  readonly transactions: OrmTransactions;
  /**
   * Where the ORM itself would send a statement that was given this handle, which may be the root
   * client. It gives nothing for a value that is not of this ORM.
   */
  resolve(handle: any): Target | 'foreign' | undefined;
  /** Not asked on SQLite. */
  connections(): Connections;
}

export type HandleWork = (handle: any) => Promise<void>;

/** How an ORM opens transactions. Each `handle` is one that `resolve` takes for a transaction. */
export interface OrmTransactions {
  /** The same for all the clients that share their connections. */
  readonly owner: unknown;
  /** The ORM's own options for a request. Without it, the level goes to `isolationLevel` as it is. */
  settingsFor?(request: DriverRequest): object;
  /** Throws if a transaction that began now would not be one of its own. */
  checkCanBegin?(): void;
  /** As in `TransactionDriver`. */
  whyItCannotBegin?(hasHost: boolean): string | undefined;
  /** Opens a new transaction, even inside an ambient one. */
  begin(work: HandleWork, settings: any): Promise<unknown>;
  /** Where it is absent or gives nothing, the savepoint is made in SQL, and has its parent's handle. */
  savepoint?(parent: any, work: HandleWork): Promise<unknown> | undefined;
  /** Calls the work of each transaction and savepoint, whoever has opened it for the driver. */
  enter?(handle: any, work: () => Promise<void>, isSavepoint: boolean): Promise<void>;
  /**
   * Called on SQLite when a transaction has failed. If its `COMMIT` was refused, for a deferred
   * constraint or a lock, it is still open there. If SQLite had ended it, its `ROLLBACK` has failed.
   * Several ORMs get over neither.
   */
  recover?(handle: any, errorOfCommit: unknown): Promise<void>;

  /** The same for all the handles of one transaction. */
  keyOf(handle: any): unknown;
  /** Whether the root client is in a transaction, of which it is the handle too. */
  isOwnHandle?(handle: any): boolean;
  savepointDepth?(handle: any): number;
  /** The driver's own connection, or a promise of it. Some know their state without a statement. */
  connectionOf?(handle: any): unknown;
  flush?(handle: any): Promise<void>;
  /** From now on, only the ORM's `COMMIT` or `ROLLBACK` gets through. Absent if it sees to that itself. */
  cutOff?(handle: any): void;

  ambient?(): unknown;
  /** Called only inside an ambient transaction. */
  suspend?<T>(work: () => Promise<T>): Promise<T>;
}

/** All that differs between the `from…` functions. */
export interface Adapter {
  readonly name: string;
  /** For messages: what it takes as a client, and as a run's `transaction`. */
  readonly expects: { readonly client: string; readonly transaction: string };
  /** Gives nothing for a value that is not a root client of this ORM. */
  open(client: any): OrmClient | undefined;
}

/** The state of a transaction whose ORM keeps track of it. */
export function tracked(hasEnded: () => boolean): OrmTransaction {
  return { state: () => (hasEnded() ? 'ended' : 'open') };
}

export const BEGUN: OrmTransaction = { state: () => 'begun' };
export const BARE_CONNECTION: OrmTransaction = { state: () => 'unknown' };

export const ONE_CONNECTION: Connections = { isShared: true, limit: 1 };

/** `limit` is what the pool's settings say, if they could be read. */
export function poolOf(limit: unknown): Connections {
  const size = Number(limit);
  return { isShared: false, limit: Number.isInteger(size) && size > 0 ? size : undefined };
}

/** Whether a value has all of these methods. No ORM is imported, so `instanceof` cannot be used. */
export function hasMethods(value: any, ...names: string[]): boolean {
  return names.every((name) => typeof value?.[name] === 'function');
}

/** Fails the boot if a member that is not public API is gone. Without it, the adapter would guess. */
export function requireMember(adapter: string, member: string, isThere: unknown): void {
  if (isThere) return;
  throw invalidOption(
    `\`${adapter}()\``,
    `it reads \`${member}\`, which this version of the client does not have. Upgrade nest-hooks, ` +
      'go back to a version of the client that it supports, or write `query` and `transaction` yourself.',
  );
}
