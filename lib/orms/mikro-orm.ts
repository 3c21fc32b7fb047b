import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  hasMethods,
  poolOf,
  tracked,
  type Adapter,
  type OrmClient,
  type OrmTransactions,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import { openKnex } from './knex.js';
import { hasControlledEnded, openKysely } from './kysely.js';
import {
  contextsAround,
  cutOffContext,
  outsideTransaction,
  trackSavepoints,
  type EntityManager,
} from './mikro-orm-context.js';
import type { OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';

interface Driver {
  getConnection(type: 'write'): Connection;
  readonly config: { get(key: 'pool'): { max?: number } | undefined };
  getPlatform(): { getSchemaHelper?(): { disableForeignKeysSQL(): string } | undefined };
  convertException(error: unknown): unknown;
}

interface Connection {
  ensureConnection(): Promise<void>;
  /** Version 6 is built on Knex. */
  getKnex?(): unknown;
  /** Version 7 is built on Kysely. */
  getClient?(): unknown;
}

/** By the statement with which each turns off foreign keys, since a bundler renames classes. */
const DATABASES = new Map([
  [/session_replication_role/i, 'postgres'],
  [/foreign_key_checks/i, 'mysql'],
  [/pragma foreign_keys/i, 'sqlite'],
]);

/**
 * The outbox's options for `MikroORM` or its global `EntityManager`. A run's `transaction` is an
 * `EntityManager` or its transaction context. Without one, it joins the ambient transaction.
 */
export function fromMikroOrm(
  client:
    | { em: { getTransactionContext: unknown } }
    | { getTransactionContext: unknown }
    | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(MIKRO_ORM, client, options);
}

const MIKRO_ORM: Adapter = {
  name: 'fromMikroOrm',
  expects: {
    client: '`MikroORM` or its global `EntityManager`',
    transaction: "the transaction's `EntityManager`",
  },
  open(client) {
    const globalEm = entityManagerOf(client);
    // A fork does not see the ambient transaction, and the relay would join the fork's own.
    if (!globalEm?.global) return undefined;
    const driver: Driver = globalEm.getDriver();
    const root = withExceptionsOf(driver, {
      async run(statement) {
        await driver.getConnection('write').ensureConnection();
        return queryBuilderOf(driver).root.run(statement);
      },
    });
    return {
      database: databaseOf(driver),
      root,
      transactions: transactionsOf(globalEm, driver),
      connections: () => poolOf(driver.config.get('pool')?.max),
      resolve(handle) {
        const em = entityManagerOf(handle);
        const context = em ? em.getTransactionContext() : handle;
        if (!context) return root;
        const target = queryBuilderOf(driver).resolve(context);
        if (typeof target !== 'object') return target;
        return {
          ...withExceptionsOf(driver, target),
          transaction: outermostOfVersion7(context) ?? target.transaction,
        };
      },
    };
  },
};

function databaseOf(driver: Driver): string {
  const platform = driver.getPlatform();
  const statement = platform.getSchemaHelper?.()?.disableForeignKeysSQL() ?? '';
  const [, database] = [...DATABASES].find(([pattern]) => pattern.test(statement)) ?? [];
  // The name is only for the message that refuses it.
  return database ?? platform.constructor.name.replace(/Platform$/, '');
}

function transactionsOf(globalEm: EntityManager, driver: Driver): OrmTransactions {
  const contextOf = (handle: unknown): unknown =>
    entityManagerOf(handle)?.getTransactionContext() ?? handle;
  const managerOf = (handle: unknown): EntityManager => {
    const em = entityManagerOf(handle)?.getContext(false);
    if (em) return em;
    const fork = globalEm.fork();
    fork.setTransactionContext(handle);
    return fork;
  };
  return {
    owner: driver,
    // Outside a transaction, the work shares the entities of the request, as in `em.transactional`.
    begin: (work, options) =>
      (globalEm.getTransactionContext() ? globalEm.fork() : globalEm).transactional(work, options),
    async savepoint(parent, work) {
      // It may be inside one of MikroORM's own, whose end a sibling would wait for.
      const ambient = globalEm.getTransactionContext();
      const isInsideAnother = ambient && contextsAround(ambient).indexOf(contextOf(parent)) > 0;
      const em = managerOf(isInsideAnother ? globalEm : parent);
      // Or the savepoint would write the parent's changes, and its rollback would lose them.
      await em.flush();
      trackSavepoints(em);
      return em.transactional(work);
    },
    enter(handle, work) {
      trackSavepoints(managerOf(handle));
      return work();
    },
    recover: async (handle, errorOfCommit) =>
      queryBuilderOf(driver).transactions.recover?.(contextOf(handle), errorOfCommit),
    keyOf: (handle) => contextsAround(contextOf(handle)).at(-1),
    savepointDepth: (handle) => contextsAround(contextOf(handle)).length - 1,
    connectionOf: (handle) => queryBuilderOf(driver).transactions.connectionOf?.(contextOf(handle)),
    flush: (handle) => managerOf(handle).flush(),
    cutOff: (handle) => cutOffContext(contextOf(handle)),
    ambient: () => (globalEm.getTransactionContext() ? globalEm.getContext(false) : undefined),
    suspend: (work) => outsideTransaction(globalEm, work),
  };
}

/** Takes `MikroORM`, an `EntityManager` or an `EntityRepository`. */
function entityManagerOf(handle: any): EntityManager | undefined {
  const em = handle.em ?? handle;
  return hasMethods(em, 'getTransactionContext', 'getDriver') ? em : undefined;
}

/**
 * MikroORM's own `execute` writes parameters into the text, so statements go to the query builder
 * under it. That is looked up each time, because `reconnect()` replaces it.
 */
function queryBuilderOf(driver: Driver): OrmClient {
  const connection = driver.getConnection('write');
  return (openKnex(connection.getKnex?.()) ?? openKysely(connection.getClient?.()))!;
}

/** Unlike a savepoint, this is the very object that gets committed, so it is sure to know its end. */
function outermostOfVersion7(context: any): OrmTransaction | undefined {
  if (context.isCommitted === undefined || 'savepointName' in context) return undefined;
  return tracked(() => hasControlledEnded(context));
}

/** So that a deadlock is the `DeadlockException` that the app's retry loop knows. */
function withExceptionsOf(driver: Driver, target: Target): Target {
  return {
    async run(statement) {
      try {
        return await target.run(statement);
      } catch (error) {
        throw driver.convertException(error);
      }
    },
  };
}
