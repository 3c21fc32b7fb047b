import { ignore } from '../support/eventual.js';
import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  BARE_CONNECTION,
  BEGUN,
  hasMethods,
  poolOf,
  tracked,
  type Adapter,
  type OrmClient,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import type { OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';

/** The root instance, a connection or a transaction. */
interface Kysely {
  readonly isTransaction: boolean;
  readonly isCommitted?: boolean;
  readonly isRolledBack?: boolean;
  getExecutor(): Executor;
  withPlugin(plugin: object): Kysely;
  withoutPlugins(): Kysely;
  transaction(): any;
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
}

interface Executor {
  readonly adapter: { supportsReturning?: boolean };
  readonly plugins: readonly object[];
  compileQuery(node: object, id: object): { sql: string };
  provideConnection(consumer: () => Promise<void>): Promise<void>;
  /** It starts only when it is read. */
  stream(query: object, chunkSize: number): unknown;
}

const QUERY_ID = { queryId: 'nest-hooks' };

/** By how a dialect writes a name and a parameter, and whether it has `RETURNING`. */
const DATABASES = new Map([
  ['"a" $1 true', 'postgres'],
  ['`a` ? false', 'mysql'],
  ['`a` ? true', 'mariadb'],
  ['"a" ? true', 'sqlite'],
  ['"a" @1 false', 'mssql'],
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
    database: databaseOf(executor),
    root,
    transactions: transactionsOf(db),
    // Kysely lends a connection to one user at a time, and keeps its pool to itself.
    connections: () => poolOf(undefined),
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

function databaseOf(executor: Executor): string | undefined {
  const parameters = [
    { kind: 'IdentifierNode', name: 'a' },
    { kind: 'ValueNode', value: 1 },
  ];
  const node = { kind: 'RawNode', sqlFragments: ['', ' ', ''], parameters };
  try {
    const { sql } = executor.compileQuery(node, QUERY_ID);
    return DATABASES.get(`${sql} ${executor.adapter.supportsReturning}`);
  } catch {
    return undefined;
  }
}

/** A plugin that does nothing. It marks a transaction, and what `withSchema()` and the like make of it. */
class Mark {
  transformQuery({ node }: { node: unknown }): unknown {
    return node;
  }

  async transformResult({ result }: { result: unknown }): Promise<unknown> {
    return result;
  }
}

function transactionsOf(db: Kysely): OrmTransactions {
  return {
    owner: db.getExecutor().adapter,
    begin(work, { isolationLevel, accessMode }) {
      let builder = db.withPlugin(new Mark()).transaction();
      if (isolationLevel) builder = builder.setIsolationLevel(isolationLevel);
      if (accessMode) builder = builder.setAccessMode(accessMode);
      return builder.execute(work);
    },
    // Some versions keep the connection for good if the rollback of `startTransaction()` has failed.
    async recover(trx) {
      if (trx.isCommitted === undefined || hasControlledEnded(trx)) return;
      await runOn(trx, { dialect: 'sqlite', sql: 'BEGIN', params: [] }).catch(ignore);
      await trx.rollback().execute();
    },
    keyOf: (trx: Kysely) =>
      trx.getExecutor().plugins.find((plugin) => plugin instanceof Mark) ?? trx,
  };
}

async function runOn(db: Kysely, { sql, params }: Statement): Promise<unknown> {
  // A plugin might rename the columns, or parse the jobs.
  const { rows } = await db.withoutPlugins().executeQuery({
    sql,
    parameters: params,
    query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
    queryId: QUERY_ID,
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
