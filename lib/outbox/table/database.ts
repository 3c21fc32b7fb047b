import { AsyncResource } from 'node:async_hooks';
import { runDetached } from '../../support/detach.js';
import { HooksError } from '../../support/errors.js';
import { settlesWithin } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { sleep } from '../../support/timers.js';
import type { HooksOutboxOptions } from '../hooks-outbox.options.js';
import { textValue } from './column-text.js';
import type { Dialect, TableName } from './dialects/dialect.js';
import { createDialect } from './dialects/index.js';
import { DEFAULT_TABLE, parseTableName } from './schema.js';
import { Session } from './session.js';
import { batchesOf, list, raw, sql, type Sql } from './sql.js';

/** How long a caller waits for a transaction on the app's one connection, in milliseconds. */
export const TRANSACTION_TIMEOUT = 4000;
const ANSWER_TIMEOUT = 2000;
const ANSWER_WAITS = 4;
const PAUSE_BETWEEN_LOOKS = 5;
/** How often a change is made, if others keep getting in its way. */
export const MOST_TRIES = 5;

/** The app's one connection is in somebody's transaction. That is no fault: the relay tries again. */
export class ConnectionInUse extends Error {}

/** The user's client, and what the boot has found out about it. */
export class Database {
  readonly dialect: Dialect;
  /** For statements outside the user's transactions. Use it inside `detached`. */
  readonly root: Session;
  /** The boot adds the schema, so that no transaction's `search_path` or `USE` can change it. */
  tableName: TableName;
  /** If so, a statement of `root` falls into whatever transaction is open. Assumed until known. */
  hasOneConnection = true;
  /** Read at the boot. A table whose upgrade is half done is still of version 1. */
  tableVersion: 1 | 2 = 1;
  /** The character set of a PostgreSQL database. */
  encoding: string | undefined;
  private readonly bootContext = new AsyncResource('nest-hooks');

  constructor(readonly options: HooksOutboxOptions) {
    this.dialect = createDialect(options.dialect);
    this.root = this.session(undefined);
    this.tableName = parseTableName(options.table ?? DEFAULT_TABLE);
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

  async update(ids: readonly string[], set: Sql, where: Sql): Promise<void> {
    const { dialect, root, table } = this;
    for (const batch of batchesOf(ids)) {
      await dialect.change(root, dialect.update(table, batch, set, where));
    }
  }

  async delete(ids: readonly string[], where: Sql): Promise<void> {
    const { dialect, root, table } = this;
    for (const batch of batchesOf(ids)) {
      await dialect.change(root, dialect.delete(table, batch, where));
    }
  }

  /**
   * Throws `ConnectionInUse` if the root's statements now fall into a transaction. Once it has passed,
   * each earlier statement is committed or rolled back for good, and a `SELECT` shows which.
   */
  async throwIfInTransaction(): Promise<void> {
    if (await this.isConnectionInUse()) throw new ConnectionInUse();
  }

  /**
   * Makes a change outside any transaction. On one connection it waits up to `timeout` for the open
   * one. Another may begin just ahead of the change and undo it, so `hasLasted` is asked afterwards.
   */
  async changeAlone(
    change: () => Promise<void>,
    hasLasted: () => Promise<boolean>,
    timeout: number,
  ): Promise<void> {
    if (!this.hasOneConnection) return change();
    await this.awaitNoTransaction(timeout);
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      await change();
      await this.awaitNoTransaction(timeout);
      if (await hasLasted()) return;
    }
    throw new Error("Other transactions on the app's one connection kept rolling the change back.");
  }

  /** Waits until the one connection is free. It gives up, since the transaction may be the caller's. */
  async awaitNoTransaction(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    let isInUse = this.isConnectionInUse();
    for (;;) {
      const isAnswered = await isAnsweredSoon(isInUse);
      if (isAnswered && !(await isInUse)) return;
      if (performance.now() > deadline) {
        throw new HooksError(
          'HOOKS_QUEUE_UNAVAILABLE',
          `The outbox has waited ${timeout} ms for a transaction on the app's one connection. End ` +
            'that transaction first, or give the outbox a pool. A run inside it needs `{ transaction }`.',
        );
      }
      if (isAnswered) isInUse = sleep(PAUSE_BETWEEN_LOOKS).then(() => this.isConnectionInUse());
    }
  }

  private async isConnectionInUse(): Promise<boolean> {
    return this.hasOneConnection && this.dialect.isInTransaction(this.root);
  }
}

/** A pool of one gives no answer at all while a transaction has its connection. */
export async function isAnsweredSoon(statement: Promise<unknown>): Promise<boolean> {
  // In several waits, so that one pause of the process does not use up the time.
  for (let waits = 0; waits < ANSWER_WAITS; waits++) {
    if (await settlesWithin(statement, ANSWER_TIMEOUT / ANSWER_WAITS)) return true;
  }
  return false;
}
