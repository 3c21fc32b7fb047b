import { AsyncResource } from 'node:async_hooks';
import { ormOf } from '../../orms/orm.js';
import { runDetached } from '../../support/detach.js';
import { quoted } from '../../support/text.js';
import type { HooksOutboxOptions } from '../hooks-outbox.options.js';
import { textValue } from './column-text.js';
import type { Dialect, TableName } from './dialects/dialect.js';
import { createDialect } from './dialects/index.js';
import { createProbe } from './probes/index.js';
import type { Probe } from './probes/probe.js';
import { RootClient, type Connections } from './probes/root-client.js';
import { DEFAULT_TABLE, parseTableName } from './schema.js';
import { Session } from './session.js';
import { batchesOf, list, raw, sql, type Sql } from './sql.js';

export { ConnectionInUse, MOST_TRIES } from './probes/root-client.js';

/** How long a caller waits for a transaction on the app's one connection, in milliseconds. */
export const TRANSACTION_TIMEOUT = 4000;

/** The user's client, and what the boot has found out about it. How it finds out is in `probes/`. */
export class Database {
  readonly dialect: Dialect;
  /** For statements outside the user's transactions. Use it inside `detached`. */
  readonly root: Session;
  /** The boot adds the schema, so that no transaction's `search_path` or `USE` can change it. */
  tableName: TableName;
  /** Read at the boot. A table whose upgrade is half done is still of version 1. */
  tableVersion: 1 | 2 = 1;
  /** The character set of a PostgreSQL database. */
  encoding: string | undefined;
  readonly probe: Probe;
  private readonly rootClient: RootClient;
  private readonly bootContext = new AsyncResource('nest-hooks');

  constructor(readonly options: HooksOutboxOptions) {
    this.dialect = createDialect(options.dialect);
    this.root = this.session(undefined);
    this.tableName = parseTableName(options.table ?? DEFAULT_TABLE);
    this.probe = createProbe(options.dialect, this.root, this.dialect);
    this.rootClient = new RootClient(this.root, this.probe);
  }

  /** If so, a statement of `root` falls into whatever transaction is open. Assumed until disproved. */
  get hasOneConnection(): boolean {
    return this.rootClient.hasOneConnection;
  }

  /** Whether `query` gives the rows of a statement that starts with `WITH`, on PostgreSQL. */
  get givesRowsOfWith(): boolean {
    return this.probe.givesRowsOfWith;
  }

  get table(): Sql {
    return raw(this.dialect.quoteTable(this.tableName));
  }

  /** The table as messages name it. */
  get label(): string {
    return `table ${quoted(this.options.table ?? DEFAULT_TABLE)}`;
  }

  session(transaction: unknown): Session {
    return new Session(this.options, (at) => this.dialect.placeholder(at), transaction);
  }

  /** Leaves the caller's async context, where `query` would find the caller's transaction. */
  detached<T>(work: () => T): T {
    return runDetached(this.bootContext, work);
  }

  /** The condition that a row is of one of these actions. */
  isOfAction(names: readonly string[]): Sql {
    const { dialect } = this;
    const values = names.map((name) => dialect.exact(textValue(this, name)));
    return sql`${dialect.exact(sql`action`)} IN (${list(values)})`;
  }

  /** Learns what the client can do. */
  async inspect(): Promise<void> {
    await this.probe.inspect();
    await this.rootClient.inspect(knownConnections(this.options));
  }

  /** Whether transactions have to take turns. A pool that was slow to connect shows itself later. */
  isSerial(): boolean {
    if (this.hasOneConnection) this.detached(() => this.rootClient.lookAgainIfDue());
    return this.hasOneConnection;
  }

  isInTransaction(session: Session): Promise<boolean> {
    return this.probe.isInTransaction(session);
  }

  /** Runs an `UPDATE` or a `DELETE` outside the user's transactions. */
  change(statement: Sql): Promise<void> {
    return this.probe.change(statement);
  }

  async update(ids: readonly string[], set: Sql, where: Sql): Promise<void> {
    for (const batch of batchesOf(ids)) {
      await this.change(this.dialect.update(this.table, batch, set, where));
    }
  }

  async delete(ids: readonly string[], where: Sql): Promise<void> {
    for (const batch of batchesOf(ids)) {
      await this.change(this.dialect.delete(this.table, batch, where));
    }
  }

  /**
   * Throws `ConnectionInUse` if the root's statements now fall into a transaction. Once it has passed,
   * each earlier statement is committed or rolled back for good, and a `SELECT` shows which.
   */
  throwIfInTransaction(): Promise<void> {
    return this.rootClient.throwIfInTransaction();
  }

  /**
   * Makes a change outside any transaction. On one connection it waits up to `timeout` for the open
   * one. Another may begin just ahead of the change and undo it, so `hasLasted` is asked afterwards.
   */
  changeAlone(
    change: () => Promise<void>,
    hasLasted: () => Promise<boolean>,
    timeout: number,
  ): Promise<void> {
    return this.rootClient.changeAlone(change, hasLasted, timeout);
  }

  /** Waits until the one connection is free. It gives up, since the transaction may be the caller's. */
  awaitNoTransaction(timeout: number): Promise<void> {
    return this.rootClient.awaitNoTransaction(timeout);
  }
}

function knownConnections(options: HooksOutboxOptions): Connections {
  // Some clients of SQLite open a second connection for a transaction, but none says so.
  if (options.dialect === 'sqlite') return 'shared';
  const told = ormOf(options)?.connections();
  if (!told) return 'unknown';
  if (told.isShared) return 'shared';
  return told.limit === 1 ? 'poolOfOne' : 'pool';
}
