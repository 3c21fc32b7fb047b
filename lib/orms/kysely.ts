import { ignore } from '../support/eventual.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import {
  BARE_CONNECTION,
  BEGUN,
  findByClass,
  hasMethods,
  outboxOptions,
  tracked,
  type Adapter,
  type OrmClient,
  type OrmOptions,
  type OrmTransactionHost,
  type Statement,
  type Target,
} from './adapter.js';
import type { OrmTransaction } from './orm.js';

/** The root instance, a connection or a transaction. */
interface Kysely {
  readonly isTransaction: boolean;
  readonly isCommitted?: boolean;
  readonly isRolledBack?: boolean;
  getExecutor(): Executor;
  withoutPlugins(): Kysely;
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
}

interface Executor {
  readonly adapter: object;
  provideConnection(consumer: () => Promise<void>): Promise<void>;
  /** It starts only when it is read. */
  stream(query: object, chunkSize: number): unknown;
}

/** Most dialects of other packages use one of Kysely's adapters, or extend it. */
const DATABASES = new Map([
  ['PostgresAdapter', 'postgres'],
  ['MysqlAdapter', 'mysql'],
  ['SqliteAdapter', 'sqlite'],
  ['MssqlAdapter', 'mssql'],
]);

/**
 * The outbox's options for a `Kysely` instance. A run's `transaction` is the `trx` of
 * `db.transaction()` or `db.startTransaction()`. Without one, it joins the host's.
 */
export function fromKysely(
  client: { executeQuery: unknown; withoutPlugins: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(KYSELY, client, options);
}

const KYSELY: Adapter = {
  name: 'fromKysely',
  expects: { client: 'a `Kysely` instance', transaction: 'a Kysely `Transaction`' },
  open: openKysely,
};

export function openKysely(db: any): OrmClient | undefined {
  if (!isKysely(db) || db.isTransaction) return undefined;
  const executor = db.getExecutor();
  const root: Target = { run: (statement) => runOn(db, statement) };
  return {
    database: findByClass(DATABASES, executor.adapter),
    root,
    resolve(handle) {
      if (handle === db) return root;
      if (!isKysely(handle)) return undefined;
      if (handle.getExecutor().adapter !== executor.adapter) return 'foreign';
      return {
        run: (statement) => runOn(handle, statement),
        transaction: transactionOf(handle, executor),
      };
    },
  };
}

function isKysely(value: unknown): value is Kysely {
  return hasMethods(value, 'getExecutor', 'executeQuery', 'withoutPlugins');
}

async function runOn(db: Kysely, { sql, params }: Statement): Promise<unknown> {
  // A plugin might rename the columns, or parse the jobs.
  const { rows } = await db.withoutPlugins().executeQuery({
    sql,
    parameters: params,
    query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
    queryId: { queryId: 'nest-hooks' },
  });
  return rows;
}

function transactionOf(handle: Kysely, rootExecutor: Executor): OrmTransaction {
  if (!handle.isTransaction) return BARE_CONNECTION;
  if (handle.isCommitted !== undefined) {
    // In some versions, what `savepoint()` or `withSchema()` gives never learns of the commit.
    return { state: () => (hasControlledEnded(handle) ? 'ended' : 'begun') };
  }
  // Newer versions give a transaction an executor of another class, which knows of its end.
  const executor = handle.getExecutor();
  if (executor.constructor === rootExecutor.constructor) return BEGUN;
  return tracked(() => refusesWork(executor));
}

/** For the transaction of `startTransaction()`. */
export function hasControlledEnded({ isCommitted, isRolledBack }: Kysely): boolean {
  return isCommitted === true || isRolledBack === true;
}

/** After the end, version 0.28 throws at the first call and 0.29 at the second. Neither sends anything. */
function refusesWork(executor: Executor): boolean {
  try {
    executor.provideConnection(async () => {}).catch(ignore);
    executor.stream({}, 1);
    return false;
  } catch {
    return true;
  }
}
