import { invalidOption } from '../support/check-options.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import {
  BEGUN,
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
import { followPgTransaction, isInPool } from './pg.js';
import { givesRows } from './sql-text.js';

/** Drizzle names each of its classes under this key, which survives a bundler. */
const KIND = Symbol.for('drizzle:entityKind');

const DATABASES = new Map([
  ['PgDialect', 'postgres'],
  ['MySqlDialect', 'mysql'],
  ['SQLiteAsyncDialect', 'sqlite'],
]);

/** A database or a transaction. Those of SQLite have `all` and `run`, and the others `execute`. */
interface Drizzle {
  readonly dialect: object;
  /** `client` is the driver's pool or connection, and `tx` is the transaction of libSQL. */
  readonly session: { client?: any; tx?: { closed?: boolean } };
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
    const root: Target = { run: (statement) => runOn(db, statement) };
    return {
      database: databaseOf(db),
      root,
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
  if (kind === 'SQLiteSyncDialect') {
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

/** Drizzle lets a `tx` be used after its end, when its connection may be serving another request. */
const pgTransactions = new WeakMap<Drizzle, OrmTransaction>();

/** Drizzle keeps no track of a transaction, but two of its drivers do. */
function transactionOf(tx: Drizzle): OrmTransaction {
  const { client, tx: libSql } = tx.session;
  if (typeof libSql?.closed === 'boolean') return tracked(() => libSql.closed === true);
  if (!hasMethods(client, 'getTransactionStatus') || !client.connection) return BEGUN;
  const transaction = pgTransactions.get(tx) ?? followPgTransaction(client) ?? ENDED;
  pgTransactions.set(tx, transaction);
  return transaction;
}
