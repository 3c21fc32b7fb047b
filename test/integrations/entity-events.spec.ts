import { EntitySchema as MikroSchema, MikroORM } from '@mikro-orm/core';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { fromMikroOrm, fromTypeOrm, HooksOutboxModule } from 'nest-hooks/outbox';
import { DataSource, EntitySchema } from 'typeorm';
import { action, boot, job, logs } from '../support/app';
import * as mikroOrm from './recipes/entity-events/mikro-orm';
import { Order, OrderChangedHook } from './recipes/entity-events/order';
import * as typeOrm from './recipes/entity-events/typeorm';
import { createDatabase, own, type Database } from './support/database';
import { providing } from './support/shop';

class Audit {
  id!: string;
}

type Write = (handle: any) => Promise<unknown>;

let database: Database;

/** Each order is a row of a customer, and the database deletes it with them. */
beforeEach(async () => {
  database = await createDatabase('postgres');
  await database.query(`CREATE TABLE customers (id TEXT PRIMARY KEY);
    CREATE TABLE audit (id TEXT);
    ALTER TABLE orders ADD status TEXT,
      ADD customer TEXT DEFAULT 'c' REFERENCES customers ON DELETE CASCADE`);
  await reset();
});

function reset() {
  return database.query(`DELETE FROM customers; DELETE FROM audit;
    INSERT INTO customers VALUES ('c'); INSERT INTO orders VALUES ('old', 'placed')`);
}

const table = async () => JSON.stringify(await database.query('SELECT * FROM orders ORDER BY id'));
const audited = async () => (await database.query('SELECT id FROM audit')).map(({ id }) => id);

async function openShop(subscriber, client, options, audit: (handle, id: string) => unknown) {
  const on = [OrderChangedHook];
  const seen: string[] = [];
  const note = (kind: string) => (hook) => void seen.push(`${kind}: ${hook.change} ${hook.id}`);
  const { hooks } = await boot(
    [
      subscriber,
      action('audit', { on }, async ({ id }, { transaction }) => {
        if (transaction) await audit(transaction, id);
      }),
      action('evict', { on, afterCommit: true }, note('after commit')),
      job('index', { on }, note('job')),
    ],
    {},
    [client, HooksOutboxModule.forRoot(options)],
  );

  /** What has come of a write: the actions that have run, and whether the table has changed. */
  async function outcomeOf(write: () => Promise<unknown>) {
    await reset();
    const before = await table();
    await write();
    await hooks.drain();
    const isSaved = (await table()) !== before;
    return { isSaved, seen: seen.splice(0).sort(), audited: await audited() };
  }

  const committed = (write: Write) => outcomeOf(() => hooks.transaction(write));
  const rolledBack = (write: Write) =>
    outcomeOf(async () => {
      const failing = hooks.transaction(async (handle) => {
        await write(handle);
        throw new Error('undone');
      });
      await expect(failing).rejects.toThrow('undone');
    });

  /** Each write comes with the change that its hook should report, or `missed`. */
  async function tryEach(writes: Record<string, [string, Write]>) {
    const [found, expected] = [{}, {}];
    for (const [name, [change, write]] of Object.entries(writes)) {
      found[name] = await committed(write);
      expected[name] = change === 'missed' ? MISSED : reportOf(change);
    }
    return { found, expected };
  }

  return { committed, rolledBack, tryEach };
}

const MISSED = { isSaved: true, seen: [], audited: [] };
const UNDONE = { isSaved: false, seen: [], audited: [] };
const reportOf = (change: string) => ({
  isSaved: true,
  seen: [`after commit: ${change}`, `job: ${change}`],
  audited: [change.split(' ')[1]],
});

const fresh = () => ({ id: 'new', status: 'placed' });
const paid = () => ({ id: 'old', status: 'paid' });
const RAW_UPDATE = "UPDATE orders SET status = 'paid'";
const CASCADE = 'DELETE FROM customers';

describe("TypeORM's subscriber", () => {
  async function open() {
    const columns = { id: { type: String, primary: true }, status: { type: String } };
    const schema = new EntitySchema({ name: 'Order', target: Order, tableName: 'orders', columns });
    const dataSource = await database.connect({ entities: [schema] });
    const shop = await openShop(
      typeOrm.OrderSubscriber,
      providing(DataSource, dataSource),
      fromTypeOrm(dataSource),
      (manager, id) => manager.query('INSERT INTO audit VALUES ($1)', [id]),
    );
    return { ...shop, dataSource };
  }

  it('reports save, remove and insert, and misses or misnames the other writes', async () => {
    const { tryEach } = await open();
    const builder = (manager) => manager.createQueryBuilder();
    const { found, expected } = await tryEach({
      'save of a new one': ['created new', (m) => m.save(Order, fresh())],
      'save of an old one': ['updated old', (m) => m.save(Order, paid())],
      remove: ['deleted old', async (m) => m.remove(await m.findOneBy(Order, { id: 'old' }))],
      insert: ['created new', (m) => m.insert(Order, fresh())],
      'upsert of an old one': ['created old', (m) => m.upsert(Order, paid(), ['id'])],
      update: ['missed', (m) => m.update(Order, 'old', { status: 'paid' })],
      delete: ['missed', (m) => m.delete(Order, 'old')],
      'builder update': ['missed', (m) => builder(m).update(Order).set(paid()).execute()],
      'builder delete': ['missed', (m) => builder(m).delete().from(Order).execute()],
      'no listeners': ['missed', (m) => m.save(Order, fresh(), { listeners: false })],
      'raw SQL': ['missed', (m) => m.query(RAW_UPDATE)],
      cascade: ['missed', (m) => m.query(CASCADE)],
    });
    expect([found, logs.warn]).toEqual([expected, []]);
  });

  it('leaves nothing of a rollback, and follows a save that is outside the transaction', async () => {
    const { rolledBack, dataSource } = await open();
    expect(await rolledBack((manager) => manager.save(Order, fresh()))).toEqual(UNDONE);
    expect(await rolledBack(() => dataSource.manager.save(Order, fresh()))).toEqual(
      reportOf('created new'),
    );
  });
});

describe("MikroORM's subscriber", () => {
  async function open(audit = (em, id): unknown => em.insert(Audit, { id })) {
    const id = { type: 'string', primary: true } as const;
    const properties = { id, status: { type: 'string' } };
    const orm = await MikroORM.init({
      driver: PostgreSqlDriver,
      clientUrl: database.url,
      entities: [
        new MikroSchema({ class: Order, tableName: 'orders', properties }),
        new MikroSchema({ class: Audit, tableName: 'audit', properties: { id } }),
      ],
    });
    await own(Promise.resolve({ dispose: () => orm.close() }));
    const client = providing(MikroORM, orm);
    return { ...(await openShop(mikroOrm.OrderSubscriber, client, fromMikroOrm(orm), audit)), orm };
  }
  const load = (em) => em.findOneOrFail(Order, 'old', { refresh: true });
  const create = async (em) => void em.create(Order, fresh());

  it('reports what a flush writes, also the last one, and misses the other writes', async () => {
    const { tryEach } = await open();
    const { found, expected } = await tryEach({
      create: ['created new', create],
      change: ['updated old', async (em) => em.assign(await load(em), { status: 'paid' })],
      remove: ['deleted old', async (em) => void em.remove(await load(em))],
      insert: ['missed', (em) => em.insert(Order, fresh())],
      upsert: ['missed', (em) => em.upsert(Order, paid())],
      nativeUpdate: ['missed', (em) => em.nativeUpdate(Order, 'old', { status: 'paid' })],
      nativeDelete: ['missed', (em) => em.nativeDelete(Order, 'old')],
      builder: ['missed', (em) => em.qb(Order).update({ status: 'paid' }).execute()],
      'raw SQL': ['missed', (em) => em.execute(RAW_UPDATE)],
      cascade: ['missed', (em) => em.execute(CASCADE)],
    });
    expect([found, logs.warn]).toEqual([expected, []]);
  });

  it('leaves nothing of a rollback, and follows a flush that is outside the transaction', async () => {
    const { rolledBack, orm } = await open();
    const flush = (em) => create(em).then(() => em.flush());
    expect(await rolledBack(flush)).toEqual(UNDONE);
    const other = orm.em.fork();
    expect(await rolledBack(() => flush(other))).toEqual(reportOf('created new'));
  });

  it('saves an entity that an inline action creates', async () => {
    const { committed } = await open((em, id) => em.create(Audit, { id }));
    expect(await committed(create)).toEqual(reportOf('created new'));
  });

  it('fails the transaction if an inline action flushes', async () => {
    const { committed } = await open((em) => em.flush());
    await expect(committed(create)).rejects.toThrow('lifecycle hook');
    expect(await database.orders()).toEqual(['old']);
  });
});
