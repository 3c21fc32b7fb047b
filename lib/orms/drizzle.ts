import { invalidOption } from '../support/check-options.js';
import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  BEGUN,
  hasMethods,
  ONE_CONNECTION,
  poolOf,
  requireMember,
  tracked,
  type Adapter,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import { cutOff, levelOf, watchTransactions } from './drizzle-transactions.js';
import { connectionIsTaken } from './errors.js';
import type { Connections, OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import {
  followPgTransaction,
  isInPgTransaction,
  isInPool,
  isPgClient,
  isPgPool,
} from './pg-connection.js';
import { givesRows } from './sql-text.js';

/** Drizzle names each of its classes under this key, which survives a bundler. */
const KIND = Symbol.for('drizzle:entityKind');

const DATABASES = new Map([
  ['PgDialect', 'postgres'],
  ['MySqlDialect', 'mysql'],
  ['SQLiteAsyncDialect', 'sqlite'],
  ['SQLiteDialect', 'sqlite'],
]);

/** A database or a transaction. Those of SQLite have `all` and `run`, and the others `execute`. */
interface Drizzle {
  readonly dialect: object;
  /** `client` is the driver's pool or connection, and `tx` is the transaction of libSQL. */
  readonly session: { client?: any; tx?: { closed?: boolean } };
  /** Only on SQLite. */
  readonly resultKind?: 'sync' | 'async';
  transaction(work: (tx: any) => unknown, config?: unknown): Promise<unknown>;
  execute(query: object): Promise<any>;
  all(query: object): Promise<unknown>;
  run(query: object): Promise<unknown>;
}

/**
 * The outbox's options for a Drizzle database. A run's `transaction` is the `tx` that
 * `db.transaction` gives its callback. Without one, it joins the host's.
 */
export function fromDrizzle(
  client: { selectDistinct: unknown; transaction: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(DRIZZLE, client, options);
}

const DRIZZLE: Adapter = {
  name: 'fromDrizzle',
  expects: {
    client: 'the database that `drizzle()` gives',
    transaction: 'the `tx` that `db.transaction` gives its callback',
  },
  open(client) {
    if (!isDrizzle(client) || isTransaction(client)) return undefined;
    const db: Drizzle = client.$primary ?? client;
    const database = databaseOf(db);
    requireMember(DRIZZLE.name, 'db.session', db.session);
    const pool = db.session.client;
    if (isPgPool(pool)) requireMember(DRIZZLE.name, 'Pool._clients', Array.isArray(pool._clients));
    watchTransactions(db);
    const root: Target = { run: (statement) => runOn(db, statement) };
    return {
      database,
      root,
      transactions: transactionsOf(db),
      connections: () => connectionsOf(pool),
      resolve(handle) {
        if (!isDrizzle(handle)) return undefined;
        if (!isTransaction(handle)) return root;
        if (!belongsTo(db, handle)) return 'foreign';
        return { run: (statement) => runOn(handle, statement), transaction: transactionOf(handle) };
      },
    };
  },
};

function isDrizzle(value: any): boolean {
  return hasMethods(value, 'transaction') && hasMethods(value.dialect, 'sqlToQuery');
}

function isTransaction(db: unknown): boolean {
  return hasMethods(db, 'rollback');
}

function databaseOf(db: Drizzle): string | undefined {
  const kind = (db.dialect.constructor as { [KIND]?: string })[KIND];
  // Since version 1, one dialect serves both kinds of driver.
  if (kind === 'SQLiteDialect') requireMember(DRIZZLE.name, 'db.resultKind', db.resultKind);
  if (kind === 'SQLiteSyncDialect' || db.resultKind === 'sync') {
    throw invalidOption(
      '`fromDrizzle()`',
      "with a synchronous SQLite driver, Drizzle's transactions cannot wait for a hook. " +
        'Open the same file with `drizzle-orm/libsql`.',
    );
  }
  return kind && (DATABASES.get(kind) ?? kind);
}

/** Each call of `drizzle()` makes a dialect of its own, but several may share one pool. */
function belongsTo(db: Drizzle, tx: Drizzle): boolean {
  if (tx.dialect === db.dialect) return true;
  const { client } = db.session;
  return client && (client === tx.session.client || isInPool(client, tx.session.client));
}

async function runOn(db: Drizzle, { dialect, sql, params }: Statement): Promise<unknown> {
  // Drizzle asks what it runs for its text and parameters, and these need no building.
  const query = { getSQL: () => query, toQuery: () => ({ sql, params }) };
  if (dialect === 'sqlite') return givesRows(sql) ? db.all(query) : db.run(query);
  const result = await db.execute(query);
  return result.rows ?? (dialect === 'mysql' ? result[0] : result);
}

const ENDED = tracked(() => true);

const pgTransactions = new WeakMap<Drizzle, OrmTransaction>();

function transactionOf(tx: Drizzle): OrmTransaction {
  const outermost = levelOf(tx)?.outermost;
  if (outermost?.hasEnded) return ENDED;
  const ofDriver = driverTransactionOf(tx);
  if (!outermost) return ofDriver;
  return tracked(() => outermost.hasEnded || ofDriver.state() === 'ended');
}

/** Two of Drizzle's drivers keep track of a transaction, and so know of an end in raw SQL. */
function driverTransactionOf(tx: Drizzle): OrmTransaction {
  const { client, tx: libSql } = tx.session;
  if (typeof libSql?.closed === 'boolean') return tracked(() => libSql.closed === true);
  if (!hasMethods(client, 'getTransactionStatus') || !client.connection) return BEGUN;
  const transaction = pgTransactions.get(tx) ?? followPgTransaction(client) ?? ENDED;
  pgTransactions.set(tx, transaction);
  return transaction;
}

function transactionsOf(db: Drizzle): OrmTransactions {
  return {
    owner: db.session.client ?? db,
    checkCanBegin() {
      if (isInPgTransaction(db.session.client)) throw connectionIsTaken();
    },
    // For an empty config, Drizzle sends an empty `SET TRANSACTION`.
    begin: (work, config) =>
      db.transaction(work, Object.keys(config).length > 0 ? config : undefined),
    // Drizzle would give it the name of the open one.
    savepoint: (parent: Drizzle, work) =>
      levelOf(parent)?.openSavepoints ? undefined : parent.transaction(work),
    keyOf: (tx: Drizzle) => levelOf(tx)?.outermost ?? tx.session,
    savepointDepth: (tx) => levelOf(tx)?.depth ?? 0,
    connectionOf: ({ session }: Drizzle) =>
      isPgClient(session.client) ? session.client : undefined,
    cutOff: (tx) => cutOff(db, tx),
  };
}

/** Takes the client of any driver. Those that work over HTTP have no limit. */
function connectionsOf(client: any): Connections {
  if (hasMethods(client, 'getConnection'))
    return poolOf((client.pool ?? client).config?.connectionLimit);
  const isPgLite = hasMethods(client, 'dumpDataDir');
  // Here a statement waits for the open transaction.
  if (isPgLite) return poolOf(1);
  const isConnection = isPgClient(client) || hasMethods(client, 'beginTransaction');
  return isConnection ? ONE_CONNECTION : poolOf(client?.options?.max);
}
