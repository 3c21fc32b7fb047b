import { randomUUID } from 'node:crypto';
import { HooksOutbox, HooksOutboxModule } from 'nest-hooks/outbox';
import { createDialect } from '../../../lib/outbox/table/dialects';
import { createTableStatement, parseTableName } from '../../../lib/outbox/table/schema';
import { boot, job } from '../../support/app';
import { until } from '../../support/async';
import { openClient, type Client } from './client';
import { OUTBOX, type Database } from './database';
import { OrderPlacedHook } from './shop';

export interface AppOptions {
  client?: Client;
  /** The options of the deferred action, and what it does beside noting the order. */
  mail?: Record<string, unknown>;
  handle?: (id: string, context: any) => unknown;
  /** Stands between the outbox and the client. */
  intercept?: (sql: string, send: () => Promise<any>, handle: unknown) => unknown;
  outbox?: Record<string, unknown>;
  root?: Record<string, unknown>;
  providers?: unknown[];
  imports?: unknown[];
}

/** An app with one deferred action, and an outbox whose `query` is written by hand. */
export async function openApp(database: Database, options: AppOptions = {}) {
  const {
    mail = {},
    handle,
    intercept = (_, send) => send(),
    providers = [],
    imports = [],
  } = options;
  const client = options.client ?? (await openClient(database));
  const mailed: string[] = [];
  const action = job('mail', { on: [OrderPlacedHook], ...mail }, ({ id }, context) => {
    mailed.push(id);
    return handle?.(id, context);
  });
  const module = HooksOutboxModule.forRoot({
    dialect: database.dialect,
    query: (sql, params, tx) => intercept(sql, () => client.query(sql, params, tx), tx),
    pollInterval: 20,
    ...options.outbox,
  });
  const started = await boot([action, ...providers], options.root, [module, ...imports]);
  const run = (id: string, transaction?: unknown) =>
    started.hooks.runHook(new OrderPlacedHook(id), { transaction });

  /** Saves an order and runs its hook, in a transaction that ends as `rest` does. */
  const save = (id: string, rest: (handle) => unknown = () => {}) =>
    client.transaction(async (transaction) => {
      await transaction.run(`INSERT INTO orders (id) VALUES ('${id}')`);
      await run(id, transaction);
      await rest(transaction);
    });
  const outbox: HooksOutbox = started.app.get(HooksOutbox);
  return { ...started, client, outbox, mailed, run, save };
}

/** The committed rows, oldest first, without their jobs. */
export async function rowsOf(database: Database) {
  const rows = await database.query(
    `SELECT id, action, owner, available_at, attempts_made, crashes, failure FROM ${OUTBOX} ORDER BY seq`,
  );
  return rows.map((row) => ({
    ...row,
    available_at: row.available_at && Number(row.available_at),
  }));
}

export function untilEmpty(database: Database) {
  return until(async () => (await database.rows()) === 0);
}

/** Writes due rows for these orders, as another app would have. */
export async function insertRows(database: Database, orders: string[], change = {}, padding = '') {
  await database.query(
    createTableStatement(createDialect(database.dialect), parseTableName(OUTBOX)),
  );
  const rows = orders.map((id) => {
    const payload = { json: { id, padding } };
    const { action = 'mail' } = change as any;
    return {
      id: randomUUID(),
      version: 1,
      action,
      queue: 'default',
      schedule: '{"queue":"default"}',
      job: JSON.stringify({ version: 1, action, hook: 'OrderPlacedHook', payload }),
      available_at: Date.now() - 1000,
      ...change,
    };
  });
  const literal = (value) => (typeof value === 'string' ? `'${value}'` : String(value));
  const values = rows.map((row) => `(${Object.values(row).map(literal).join()})`);
  await database.query(
    `INSERT INTO ${OUTBOX} (${Object.keys(rows[0]).join()}) VALUES ${values.join()}`,
  );
  return rows.map(({ id }) => id);
}
