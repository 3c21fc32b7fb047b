import type { HooksOutboxOptions } from './outbox-options.js';
import {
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
import { givesRows } from './sql-text.js';

interface DataSource {
  readonly options: { type: string };
  readonly manager: { queryRunner?: QueryRunner };
  readonly subscribers: object[];
  createQueryRunner(mode: 'master'): QueryRunner;
}

interface QueryRunner {
  readonly isReleased: boolean;
  readonly isTransactionActive: boolean;
  query(sql: string, params: unknown[], isStructured: true): Promise<QueryResult>;
  release(): Promise<void>;
}

interface QueryResult {
  raw: unknown;
  records: unknown[];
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
    const root: Target = { run: (statement) => runOnPrimary(dataSource, statement) };
    return {
      database: dataSource.options.type,
      root,
      resolve(handle) {
        const owner = dataSourceOf(handle);
        if (!owner) return undefined;
        // `typeorm-transactional` makes `manager` give the ambient transaction's.
        const runner = queryRunnerOf(handle) ?? owner.manager.queryRunner;
        if (!runner) return root;
        if (owner !== dataSource) return 'foreign';
        return {
          run: (statement) => runOn(runner, statement),
          transaction: transactionOf(dataSource, runner),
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

/** A runner may serve one transaction after another, and on SQLite one runner serves them all. */
const endedTransactions = new WeakMap<QueryRunner, number>();

function countEnd({ queryRunner }: { queryRunner: QueryRunner }): void {
  const wasSavepoint = queryRunner.isTransactionActive;
  if (wasSavepoint) return;
  endedTransactions.set(queryRunner, (endedTransactions.get(queryRunner) ?? 0) + 1);
}

const END_COUNTER = { afterTransactionCommit: countEnd, afterTransactionRollback: countEnd };

function transactionOf(dataSource: DataSource, runner: QueryRunner): OrmTransaction {
  if (!runner.isTransactionActive) {
    return { state: () => (runner.isReleased ? 'ended' : 'unknown') };
  }
  // Checked each time, because `initialize()` replaces the list.
  if (!dataSource.subscribers.includes(END_COUNTER)) dataSource.subscribers.push(END_COUNTER);
  const endedBefore = endedTransactions.get(runner);
  return tracked(
    () =>
      runner.isReleased ||
      !runner.isTransactionActive ||
      endedTransactions.get(runner) !== endedBefore,
  );
}
