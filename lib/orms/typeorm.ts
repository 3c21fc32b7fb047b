import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  BEGUN,
  hasMethods,
  poolOf,
  requireMember,
  type Adapter,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import { connectionIsTaken } from './errors.js';
import type { OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import { givesRows } from './sql-text.js';
import {
  cutOffRunner,
  followRunner,
  leaveLostTransaction,
  inSavepoint,
  lendRunner,
  loanOf,
  type EntityManager,
  type QueryRunner,
} from './typeorm-runners.js';

interface DataSource {
  readonly options: { type: string; poolSize?: number };
  /** `master` is a pool of pg, and `pool` one of mysql2. */
  readonly driver: {
    master?: { options?: { max?: number } };
    pool?: { config?: { connectionLimit?: number } };
  };
  readonly manager: EntityManager;
  readonly subscribers: object[];
  createQueryRunner(mode: 'master'): QueryRunner;
  transaction(...levelAndWork: unknown[]): Promise<unknown>;
}

/**
 * The outbox's options for a TypeORM `DataSource`. A run's `transaction` is an `EntityManager` or a
 * `QueryRunner`. Without one, it joins that of the host or of `typeorm-transactional`.
 */
export function fromTypeOrm(
  client:
    | { createQueryRunner(): unknown }
    | { findOneBy: unknown; getRepository: unknown }
    | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(TYPEORM, client, options);
}

const TYPEORM: Adapter = {
  name: 'fromTypeOrm',
  expects: {
    client: 'a TypeORM `DataSource`',
    transaction: "the transaction's `EntityManager` or `QueryRunner`",
  },
  open(client) {
    const dataSource = dataSourceOf(client);
    if (!dataSource || queryRunnerOf(client)) return undefined;
    if (isSqlite(dataSource)) {
      const depth = dataSource.createQueryRunner('master').transactionDepth;
      requireMember(TYPEORM.name, 'QueryRunner.transactionDepth', typeof depth === 'number');
    }
    const root: Target = { run: (statement) => runOnPrimary(dataSource, statement) };
    return {
      database: dataSource.options.type,
      root,
      transactions: transactionsOf(dataSource),
      connections() {
        const { driver, options } = dataSource;
        return poolOf(
          driver.master?.options?.max ?? driver.pool?.config?.connectionLimit ?? options.poolSize,
        );
      },
      resolve(handle) {
        const owner = dataSourceOf(handle);
        if (!owner) return undefined;
        // `typeorm-transactional` makes `manager` give the ambient transaction's.
        const runner = queryRunnerOf(handle) ?? owner.manager.queryRunner;
        if (!runner) return root;
        if (owner !== dataSource) return 'foreign';
        return {
          run: (statement) => runOn(runner, statement),
          transaction: transactionOf(dataSource, runner, handle),
        };
      },
    };
  },
};

/** Takes a `DataSource`, an `EntityManager`, a `QueryRunner` or a `Repository`. */
function dataSourceOf(handle: any): DataSource | undefined {
  if (hasMethods(handle, 'createQueryRunner', 'createEntityManager')) return handle;
  const manager = handle.manager ?? handle;
  // TypeORM 0.3 calls it `connection`.
  const dataSource = manager.dataSource ?? manager.connection;
  return hasMethods(dataSource, 'createQueryRunner') ? dataSource : undefined;
}

function queryRunnerOf(handle: any): QueryRunner | undefined {
  return hasMethods(handle, 'startTransaction') ? handle : handle.queryRunner;
}

async function runOn(runner: QueryRunner, { sql, params }: Statement): Promise<unknown> {
  const { raw, records } = await runner.query(sql, params, true);
  return givesRows(sql) ? records : raw;
}

async function runOnPrimary(dataSource: DataSource, statement: Statement): Promise<unknown> {
  const runner = dataSource.createQueryRunner('master');
  try {
    return await runOn(runner, statement);
  } finally {
    await runner.release();
  }
}

function isSqlite({ options }: DataSource): boolean {
  return options.type.includes('sqlite');
}

function transactionOf(
  dataSource: DataSource,
  runner: QueryRunner,
  handle: unknown,
): OrmTransaction {
  const loan = loanOf(runner);
  if (loan) return loan.transaction;
  if (runner.isTransactionActive) return followRunner(dataSource.subscribers, runner);
  // SQLite's runner is never released, so a manager that outlives its transaction looks like this.
  if (isSqlite(dataSource) && handle !== runner) return BEGUN;
  return { state: () => (runner.isReleased ? 'ended' : 'unknown') };
}

function transactionsOf(dataSource: DataSource): OrmTransactions {
  const runnerOf = (handle: unknown): QueryRunner =>
    queryRunnerOf(handle) ?? dataSource.manager.queryRunner!;
  return {
    owner: dataSource,
    settingsFor: ({ isolation, options }) => ({
      ...options,
      ...(isolation && { isolationLevel: isolation.toUpperCase() }),
    }),
    whyItCannotBegin: (hasHost) =>
      !hasHost && usesTypeOrmTransactional(dataSource)
        ? 'cannot open the ambient transaction of `typeorm-transactional`, so your repositories ' +
          'would write outside it. Put `@UnitOfWork()` above `@Transactional()` instead.'
        : undefined,
    checkCanBegin() {
      // TypeORM would make it a savepoint of the other, and so commit nothing.
      const isTaken =
        isSqlite(dataSource) && dataSource.createQueryRunner('master').isTransactionActive;
      if (isTaken) throw connectionIsTaken();
    },
    begin: (work, { isolationLevel }) =>
      isolationLevel ? dataSource.transaction(isolationLevel, work) : dataSource.transaction(work),
    savepoint(parent, work) {
      const runner = runnerOf(parent);
      // TypeORM does not know of a `BEGIN` in raw SQL, and would commit that transaction.
      return runner.isTransactionActive ? inSavepoint(runner, work) : undefined;
    },
    enter(manager, work, isSavepoint) {
      if (!isSavepoint && isSqlite(dataSource)) lendRunner(dataSource.subscribers, manager);
      return work();
    },
    recover: (manager) => leaveLostTransaction(runnerOf(manager)),
    keyOf(handle) {
      const runner = runnerOf(handle);
      const loan = loanOf(runner);
      return loan?.transaction.state() === 'open' ? loan.runner : runner;
    },
    savepointDepth: (handle) => Math.max(0, runnerOf(handle).transactionDepth - 1) || 0,
    connectionOf(handle) {
      const runner = runnerOf(handle);
      return runner.isReleased ? undefined : runner.connect();
    },
    cutOff: (manager) => cutOffRunner(runnerOf(manager)),
    ambient() {
      const { manager } = dataSource;
      return manager.queryRunner ? manager : undefined;
    },
  };
}

/** It marks each data source that it is given, and as a rule makes a getter of its `manager`. */
function usesTypeOrmTransactional(dataSource: DataSource): boolean {
  const manager = Object.getOwnPropertyDescriptor(dataSource, 'manager');
  return '@transactional/data-source' in dataSource || manager?.get !== undefined;
}
