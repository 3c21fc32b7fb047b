import { ignore } from '../support/eventual.js';
import { notCommitted } from '../transactions/not-committed.js';
import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  BARE_CONNECTION,
  hasMethods,
  ONE_CONNECTION,
  poolOf,
  requireMember,
  type Adapter,
  type HandleWork,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import { onlyTheEnd } from './cut-off.js';
import { cannotOpen, connectionIsTaken } from './errors.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import {
  followPgTransaction,
  isInPgTransaction,
  isInPool,
  isPgClient,
  isPgPool,
} from './pg-connection.js';

interface Queryable {
  query(sql: string, params?: unknown[]): Promise<{ rows: unknown[]; command: string }>;
}

/**
 * The outbox's options for a `Pool` of pg, or a single `Client`. A run's `transaction` is the client
 * on which you sent `BEGIN`. Without one, it joins the host's.
 */
export function fromPg(
  client: { query: unknown; connect: unknown; end: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(PG, client, options);
}

const PG: Adapter = {
  name: 'fromPg',
  expects: { client: 'a `Pool` of pg', transaction: 'the client on which you sent `BEGIN`' },
  open(client) {
    const isSingleClient = isPgClient(client) && !hasMethods(client, 'release');
    if (!isPgPool(client) && !isSingleClient) return undefined;
    if (!isSingleClient) requireMember(PG.name, 'Pool._clients', Array.isArray(client._clients));
    const root: Target = { run: (statement) => runOn(client, statement) };
    return {
      database: 'postgres',
      root,
      transactions: transactionsOf(client, isSingleClient),
      connections: () => (isSingleClient ? ONE_CONNECTION : poolOf(client.options?.max)),
      resolve(handle) {
        // A single client does not show whose transaction it is in, so the database is asked.
        if (handle === client || isPgPool(handle)) return root;
        if (!isPgClient(handle)) return undefined;
        if (!isInPool(client, handle)) return 'foreign';
        return {
          run: (statement) => runOn(handle, statement),
          transaction: followPgTransaction(handle) ?? BARE_CONNECTION,
        };
      },
    };
  },
};

async function runOn(client: Queryable, { sql, params }: Statement): Promise<unknown> {
  const { rows } = await client.query(sql, params);
  return rows;
}

function transactionsOf(root: any, isSingleClient: boolean): OrmTransactions {
  return {
    owner: root,
    checkCanBegin() {
      if (isSingleClient && isInPgTransaction(root)) throw connectionIsTaken();
    },
    async begin(work, { isolationLevel, ...others }) {
      if (Object.keys(others).length > 0) {
        throw cannotOpen(
          'has no `options` to give to pg. Send `SET TRANSACTION` as the first statement of the work.',
        );
      }
      const begin = beginStatement(isolationLevel);
      return isSingleClient ? transact(root, begin, work) : transactInPool(root, begin, work);
    },
    keyOf: (client) => client,
    // Older versions of pg do not tell, and then the database is asked.
    isOwnHandle: (client) =>
      isSingleClient && client === root && root.getTransactionStatus?.() !== 'I',
    connectionOf: (client) => client,
    cutOff(client) {
      // The app's only connection is its root client too, and has to stay.
      if (isSingleClient) return;
      const { release } = client;
      client.query = onlyTheEnd(client);
      client.release = () => release(true);
    },
  };
}

function beginStatement(level: unknown): string {
  if (level === undefined) return 'BEGIN';
  if (typeof level === 'string' && /^[a-z ]+$/i.test(level))
    return `BEGIN ISOLATION LEVEL ${level}`;
  throw cannotOpen('was given an unknown `isolationLevel`. Use the option `isolation`.');
}

async function transactInPool(pool: any, begin: string, work: HandleWork): Promise<void> {
  const client = await pool.connect();
  // The pool does not listen to a client that is in use, so a lost connection would end the process.
  client.on('error', ignore);
  let isBroken = false;
  try {
    await transact(client, begin, work, () => (isBroken = true));
  } finally {
    client.off('error', ignore).release(isBroken);
  }
}

async function transact(
  client: Queryable,
  begin: string,
  work: HandleWork,
  onFailedRollback: () => void = ignore,
): Promise<void> {
  try {
    await client.query(begin);
    await work(client);
    const { command } = await client.query('COMMIT');
    if (command === 'ROLLBACK') throw notCommitted();
  } catch (error) {
    await client.query('ROLLBACK').catch(onFailedRollback);
    throw error;
  }
}
