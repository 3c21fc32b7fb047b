import type { HooksOutboxOptions } from './outbox-options.js';
import {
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
import { splitAtPlaceholders } from './sql-text.js';

/** The root instance or a transaction. */
interface Knex {
  readonly client: {
    dialect: string;
    driverName: string;
    config: object;
    connectionSettings: object;
  };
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
  const root: Target = { run: (statement) => runOn(knex, statement) };
  return {
    database: knex.client.dialect,
    root,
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
    trx.client.connectionSettings === client.connectionSettings
  );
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
