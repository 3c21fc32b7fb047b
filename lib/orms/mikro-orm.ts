import type { HooksOutboxOptions } from './outbox-options.js';
import {
  findByClass,
  hasMethods,
  outboxOptions,
  tracked,
  type Adapter,
  type OrmClient,
  type OrmOptions,
  type OrmTransactionHost,
  type Target,
} from './adapter.js';
import { openKnex } from './knex.js';
import { hasControlledEnded, openKysely } from './kysely.js';
import type { OrmTransaction } from './orm.js';

interface EntityManager {
  readonly global: boolean;
  /** Looks in the async context, unless this is a fork. */
  getTransactionContext(): unknown;
  getDriver(): Driver;
}

interface Driver {
  getConnection(type: 'write'): Connection;
  getPlatform(): object;
  convertException(error: unknown): unknown;
}

interface Connection {
  ensureConnection(): Promise<void>;
  /** Version 6 is built on Knex. */
  getKnex?(): unknown;
  /** Version 7 is built on Kysely. */
  getClient?(): unknown;
}

const DATABASES = new Map([
  ['PostgreSqlPlatform', 'postgres'],
  ['MySqlPlatform', 'mysql'],
  ['SqlitePlatform', 'sqlite'],
  ['BaseSqlitePlatform', 'sqlite'],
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
    const driver = globalEm.getDriver();
    const root = withExceptionsOf(driver, {
      async run(statement) {
        await driver.getConnection('write').ensureConnection();
        return queryBuilderOf(driver).root.run(statement);
      },
    });
    const platform = driver.getPlatform();
    return {
      database:
        findByClass(DATABASES, platform) ?? platform.constructor.name.replace(/Platform$/, ''),
      root,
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
