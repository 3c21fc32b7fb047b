import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  hasMethods,
  poolOf,
  requireMember,
  tracked,
  type Adapter,
  type OrmClient,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import { splitAtPlaceholders } from './sql-text.js';

/** The root instance or a transaction. */
interface Knex {
  readonly client: {
    dialect: string;
    driverName: string;
    config: object;
    connectionSettings: object;
    pool?: { max?: number };
    /** That of a transaction gives its connection. */
    acquireConnection(): Promise<unknown>;
  };
  readonly parentTransaction?: Knex;
  on(event: 'query', listener: (query: { sql?: string }) => void): unknown;
  transaction(work: (trx: Knex) => Promise<void>, config?: object): Promise<unknown>;
  raw(sql: string, bindings?: unknown[]): Promise<any> & { options(options: object): Promise<any> };
}

/**
 * The outbox's options for a Knex instance. A run's `transaction` is the `trx` that
 * `knex.transaction` gives. Without one, it joins the host's.
 */
export function fromKnex(
  client: { raw: unknown; transactionProvider: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(KNEX, client, options);
}

const KNEX: Adapter = {
  name: 'fromKnex',
  expects: { client: 'a Knex instance', transaction: 'the `trx` that `knex.transaction` gives' },
  open: openKnex,
};

export function openKnex(knex: any): OrmClient | undefined {
  if (!isKnex(knex) || knex.isTransaction) return undefined;
  requireMember(KNEX.name, 'knex.client.config', knex.client?.config);
  const root: Target = { run: (statement) => runOn(knex, statement) };
  return {
    database: knex.client.dialect,
    root,
    transactions: transactionsOf(knex),
    connections: () => poolOf(knex.client.pool?.max),
    resolve(handle) {
      if (!isKnex(handle)) return undefined;
      if (!handle.isTransaction) return root;
      if (!belongsTo(knex, handle)) return 'foreign';
      return {
        run: (statement) => runOn(handle, statement),
        transaction: tracked(() => handle.isCompleted()),
      };
    },
  };
}

function isKnex(value: unknown): boolean {
  return hasMethods(value, 'raw', 'transactionProvider');
}

/** `withUserParams` copies the first of these, and a password that expires replaces the second. */
function belongsTo({ client }: Knex, trx: Knex): boolean {
  return (
    trx.client.config === client.config ||
    (!!client.connectionSettings && trx.client.connectionSettings === client.connectionSettings)
  );
}

function transactionsOf(knex: Knex): OrmTransactions {
  return {
    owner: knex.client.config,
    begin: (work, config) => knex.transaction(work, config),
    // Knex would wait for the end of the open one, which may be waiting for this one.
    savepoint: (parent: Knex, work) =>
      openSavepoints.get(parent) ? undefined : parent.transaction(work),
    enter(trx, work) {
      countSavepoints(trx);
      return work();
    },
    // In a pool of one, this cannot fall into another's transaction.
    async recover(_trx, errorOfCommit) {
      if (errorOfCommit) await knex.raw('ROLLBACK');
    },
    keyOf: (trx) => transactionsAround(trx).at(-1),
    savepointDepth: (trx) => transactionsAround(trx).length - 1,
    connectionOf: (trx: Knex) => trx.client.acquireConnection(),
  };
}

function transactionsAround(trx: Knex): Knex[] {
  return trx.parentTransaction ? [trx, ...transactionsAround(trx.parentTransaction)] : [trx];
}

const openSavepoints = new WeakMap<Knex, number>();

function countSavepoints(trx: Knex): void {
  if (openSavepoints.has(trx)) return;
  openSavepoints.set(trx, 0);
  trx.on('query', ({ sql = '' }) => {
    const match = /^(RELEASE |ROLLBACK TO )?SAVEPOINT trx\d/.exec(sql);
    if (match) openSavepoints.set(trx, openSavepoints.get(trx)! + (match[1] ? -1 : 1));
  });
}

/** Knex takes every `?` for a placeholder, even between quotes, so it is shown no other. */
async function runOn(knex: Knex, { dialect, sql, params }: Statement): Promise<unknown> {
  if (dialect === 'postgres') {
    // These options go to pg as they are, in place of what Knex has made of the text.
    const { rows } = await knex.raw(sql).options({ text: sql, values: params });
    return rows;
  }
  const bindings: unknown[] = [];
  for (const [at, text] of splitAtPlaceholders(sql, dialect).entries()) {
    if (at > 0) bindings.push(params[at - 1]);
    // Knex would take an empty text for one more placeholder.
    if (text !== '') bindings.push(knex.raw(text));
  }
  const result = await knex.raw(bindings.map(() => '?').join(' '), bindings);
  if (dialect === 'mysql') return result[0];
  return Array.isArray(result) ? result : [];
}
