import { hasCode } from '../support/driver-errors.js';
import { HooksError } from '../support/errors.js';
import type { Isolation } from '../transactions/driver.js';
import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  hasMethods,
  poolOf,
  requireMember,
  type Adapter,
  type HandleWork,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import type { OrmTransaction } from './orm.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import { givesRows } from './sql-text.js';

/** Where a transaction's client lists the nested transactions that are open. Older clients lack it. */
const SCOPE = Symbol.for('prisma.client.transaction.scope_context');

const TRANSACTION_CLOSED = 'P2028';

const LEVELS: Record<Isolation, string> = {
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
};

interface PrismaClient {
  readonly _engineConfig: object;
  $transaction(work: HandleWork, options?: object): Promise<unknown>;
  readonly [SCOPE]?: { scopeId?: string; scopeState?: { stack?: string[] } };
  $queryRawUnsafe(sql: string, ...params: unknown[]): Promise<unknown>;
  $executeRawUnsafe(sql: string, ...params: unknown[]): Promise<unknown>;
}

/**
 * The outbox's options for a `PrismaClient`, extended or not. A run's `transaction` is the client
 * that `$transaction` gives its callback. Without one, it joins the host's.
 */
export function fromPrisma(
  client: { $queryRawUnsafe: unknown; $connect: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(PRISMA, client, options);
}

const PRISMA: Adapter = {
  name: 'fromPrisma',
  expects: {
    client: 'a `PrismaClient`',
    transaction: 'the client that `$transaction` gives its callback',
  },
  open(client) {
    if (!isClient(client) || isTransaction(client)) return undefined;
    requireMember(PRISMA.name, 'PrismaClient._engineConfig', client._engineConfig);
    const root: Target = { run: (statement) => runOn(client, statement) };
    return {
      database: client._activeProvider,
      root,
      transactions: transactionsOf(client),
      // Only the driver adapter for pg shows its settings.
      connections: () => poolOf(client._engineConfig.adapter?.config?.max),
      resolve(handle) {
        if (!isClient(handle)) return undefined;
        if (!isTransaction(handle)) return root;
        if (handle._engineConfig !== client._engineConfig) return 'foreign';
        return {
          run: (statement) => runInTransaction(handle, statement),
          transaction: transactionOf(handle),
        };
      },
    };
  },
};

function isClient(value: unknown): boolean {
  return hasMethods(value, '$queryRawUnsafe', '$executeRawUnsafe');
}

function isTransaction(client: unknown): boolean {
  return !hasMethods(client, '$connect');
}

async function runOn(client: PrismaClient, { sql, params }: Statement): Promise<unknown> {
  return givesRows(sql)
    ? client.$queryRawUnsafe(sql, ...params)
    : client.$executeRawUnsafe(sql, ...params);
}

/** Prisma tells that a transaction has expired only when that is used. */
const closed = new WeakSet<object>();

async function runInTransaction(tx: PrismaClient, statement: Statement): Promise<unknown> {
  try {
    return await runOn(tx, statement);
  } catch (cause) {
    if (!hasCode(cause, TRANSACTION_CLOSED)) throw cause;
    closed.add(keyOf(tx));
    throw new HooksError(
      'HOOKS_NO_TRANSACTION',
      "Prisma's transaction has ended. If it has expired, raise its `timeout`, or shorten its work.",
      { cause },
    );
  }
}

function keyOf(tx: PrismaClient): object {
  return tx[SCOPE]?.scopeState ?? tx;
}

function transactionOf(tx: PrismaClient): OrmTransaction {
  const { scopeId, scopeState } = tx[SCOPE] ?? {};
  const openScopes = scopeState?.stack;
  return {
    state() {
      if (closed.has(keyOf(tx))) return 'ended';
      if (!scopeId || !openScopes) return 'begun';
      return openScopes.includes(scopeId) ? 'open' : 'ended';
    },
  };
}

function transactionsOf(client: PrismaClient): OrmTransactions {
  return {
    owner: client._engineConfig,
    settingsFor: ({ isolation, timeout, options }) => ({
      ...(timeout !== undefined && { timeout }),
      ...options,
      ...(isolation && { isolationLevel: LEVELS[isolation] }),
    }),
    begin: (work, options) => client.$transaction(work, options),
    savepoint(parent: PrismaClient, work) {
      const scope = parent[SCOPE];
      const scopeId = scope?.scopeState?.stack?.at(-1);
      // Older clients do not nest.
      if (scopeId === undefined) return undefined;
      if (scopeId === scope?.scopeId) return parent.$transaction(work);
      // Prisma nests only in its innermost transaction. SQL would not do: MySQL cannot prepare `SAVEPOINT`.
      const innermost = Object.create(parent, { [SCOPE]: { value: { ...scope, scopeId } } });
      return innermost.$transaction(work);
    },
    async recover(_tx, errorOfCommit) {
      const isStillOpen = errorOfCommit && !hasCode(errorOfCommit, TRANSACTION_CLOSED);
      if (isStillOpen) await client.$executeRawUnsafe('ROLLBACK');
    },
    keyOf,
    savepointDepth(tx: PrismaClient) {
      const { scopeId = '', scopeState } = tx[SCOPE] ?? {};
      return Math.max(0, scopeState?.stack?.indexOf(scopeId) ?? 0);
    },
  };
}
