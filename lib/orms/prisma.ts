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
import { givesRows } from './sql-text.js';

/** Where a transaction's client lists the nested transactions that are open. Older clients lack it. */
const SCOPE = Symbol.for('prisma.client.transaction.scope_context');

interface PrismaClient {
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
    const root: Target = { run: (statement) => runOn(client, statement) };
    return {
      database: client._activeProvider,
      root,
      resolve(handle) {
        if (!isClient(handle)) return undefined;
        if (!isTransaction(handle)) return root;
        if (handle._engineConfig !== client._engineConfig) return 'foreign';
        return { run: (statement) => runOn(handle, statement), transaction: transactionOf(handle) };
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

function transactionOf(client: PrismaClient): OrmTransaction {
  const { scopeId, scopeState } = client[SCOPE] ?? {};
  const openScopes = scopeState?.stack;
  return scopeId && openScopes ? tracked(() => !openScopes.includes(scopeId)) : BEGUN;
}
