import { sqlite } from '../outbox/sqlite';
import { action, boot, job } from '../support/app';

export class Placed {
  constructor(
    readonly id: string,
    /** What the inline action does last. Jobs do not get it. */
    readonly more?: (context) => unknown,
  ) {
    Object.defineProperty(this, 'more', { enumerable: false });
  }
}

/** A `transaction` as a user would write it for a bare driver. Each handle is a new object. */
export function handWritten(query) {
  let savepoints = 0;
  return async (work, { parent }) => {
    const name = `point_${++savepoints}`;
    await query(parent ? `SAVEPOINT ${name}` : 'BEGIN');
    try {
      await work({ query, parent });
      await query(parent ? `RELEASE ${name}` : 'COMMIT');
    } catch (error) {
      await query(parent ? `ROLLBACK TO ${name}` : 'ROLLBACK').catch(() => {});
      throw error;
    }
  };
}

/** An app on SQLite, with an action of each kind for each order. */
export async function openShop(hasOutbox: boolean, { providers = [] as any[], stock = {} } = {}) {
  const database = sqlite();
  database.all('CREATE TABLE orders (id TEXT PRIMARY KEY)');
  database.all('CREATE TABLE stock (id TEXT)');
  const seen = { mailed: [] as string[], told: [] as string[], undone: [] as string[] };
  const handles: Record<string, unknown> = {};
  const on = [Placed];
  const actions = [
    action('stock', { on, ...stock }, async ({ id, more }, context) => {
      handles.inline = context.transaction;
      context.onRollback(() => void seen.undone.push(id));
      await context.transaction?.query('INSERT INTO stock VALUES (?)', [id]);
      await more?.(context);
    }),
    action('tell', { on, afterCommit: true }, ({ id }, { transaction }) => {
      handles.afterCommit = transaction;
      seen.told.push(id);
    }),
    job('mail', { on }, ({ id }, { transaction }) => {
      handles.job = transaction;
      seen.mailed.push(id);
    }),
    ...providers,
  ];
  const transaction = handWritten(database.query);
  const started = hasOutbox
    ? await boot(actions, {}, [database.outbox({ transaction, pollInterval: 20 })])
    : await boot(actions, { database: { transaction } });
  const { hooks } = started;
  const idsIn = (table) => database.all(`SELECT id FROM ${table} ORDER BY id`).map(({ id }) => id);

  return {
    ...started,
    database,
    handles,
    seen,
    async place(tx, id: string, more?) {
      await tx.query('INSERT INTO orders VALUES (?)', [id]);
      await hooks.runHook(new Placed(id, more));
    },
    async outcome() {
      await hooks.drain();
      const sorted = Object.entries(seen).map(([name, ids]) => [name, ids.toSorted()]);
      return { orders: idsIn('orders'), stock: idsIn('stock'), ...Object.fromEntries(sorted) };
    },
  };
}

export type Shop = Awaited<ReturnType<typeof openShop>>;

/** The outcome in which all of each order in `kept` has happened, and those in `undone` were undone. */
export function outcome(kept: string[], undone: string[] = []) {
  return { orders: kept, stock: kept, mailed: kept, told: kept, undone };
}

export const WITH_AND_WITHOUT = [
  ['with', true],
  ['without', false],
] as const;
