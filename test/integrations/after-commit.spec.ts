import { Propagation } from '@nestjs-cls/transactional';
import { createNamespace, destroyNamespace } from 'cls-hooked';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  runInTransaction,
} from 'typeorm-transactional';
import { action, boot, logs } from '../support/app';
import { failureOf, raise, turn } from '../support/async';
import { createDatabase } from './support/database';
import { OrderPlacedHook } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

const { Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports } = Propagation;
const decline = () => raise(new Error('declined'));

/** Through the app's ambient client, copies the order's row, which only a commit lets it see. */
const copyOrder = (client: () => { query(sql: string, params: unknown[]): Promise<unknown> }) =>
  action('copy', { on: [OrderPlacedHook], afterCommit: true }, ({ id }) =>
    client().query("INSERT INTO orders SELECT 'after ' || id FROM orders WHERE id = $1", [id]),
  );

describe('afterCommit on PostgreSQL, with TypeORM and withHooks', () => {
  let shop: Awaited<ReturnType<typeof openTypeOrmShop>>;
  let inTransaction: boolean[];

  beforeEach(async () => {
    inTransaction = [];
    const copy = copyOrder(() => {
      inTransaction.push(shop.host.isTransactionActive());
      return shop.host.tx;
    });
    const site = await createSite('postgres', 'in process');
    shop = await openTypeOrmShop({ ...site, hasOutbox: false, providers: [copy] });
  });

  const placeUnder = (mode: string, id: string, rest: () => unknown = () => {}) =>
    shop.host.withTransaction(mode, () => shop.place(id).then(rest));

  const outcome = async () => ({
    orders: await shop.database.orders(),
    inTransaction,
    complaints: [...shop.reported, ...logs.warn],
  });

  /** The outcome in which the action followed just these orders, each outside any transaction. */
  const committed = (...ids: string[]) => ({
    orders: [...ids, ...ids.map((id) => `after ${id}`)].sort(),
    inTransaction: ids.map(() => false),
    complaints: [],
  });

  it.each([Required, Mandatory, Supports, Nested])(
    '%s waits for the outer commit',
    async (mode) => {
      await shop.save('a', async () => {
        await placeUnder(mode, 'b');
        expect(inTransaction).toEqual([]);
      });
      await failureOf(shop.save('c', () => placeUnder(mode, 'd').then(decline)));
      expect(await outcome()).toEqual(committed('a', 'b'));
    },
  );

  it.each([RequiresNew, NotSupported])('%s does not wait for the outer one', async (mode) => {
    await failureOf(shop.save('outer', () => placeUnder(mode, 'inner').then(decline)));
    expect(await outcome()).toEqual(committed('inner'));
  });

  it.each([RequiresNew, Nested])('%s fails without the outer one', async (mode) => {
    await shop.save('outer', () => failureOf(placeUnder(mode, 'inner', decline)));
    expect(await outcome()).toEqual(committed('outer'));
  });

  it.each([Supports, NotSupported, Never])('%s alone follows the run', async (mode) => {
    await failureOf(placeUnder(mode, 'a', decline));
    expect(await outcome()).toEqual(committed('a'));
  });

  it('does not run if the commit itself fails', async () => {
    await shop.database.query(
      'CREATE TABLE lines (id VARCHAR(64) REFERENCES orders DEFERRABLE INITIALLY DEFERRED)',
    );
    const spoil = () => shop.host.tx.query("INSERT INTO lines VALUES ('no such order')");
    expect((await failureOf(shop.save('a', spoil))).message).toContain('foreign key');
    expect(await outcome()).toEqual(committed());
  });
});

describe('afterCommit under cls-hooked', () => {
  it('does not meet the ended transaction of typeorm-transactional', async () => {
    const database = await createDatabase('postgres');
    initializeTransactionalContext();
    const dataSource = addTransactionalDataSource(await database.connect());
    const { hooks, reported } = await boot([copyOrder(() => dataSource.manager)]);
    const save = (id: string, rest: () => unknown) =>
      hooks.unitOfWork(() =>
        runInTransaction(async () => {
          await dataSource.manager.query('INSERT INTO orders VALUES ($1)', [id]);
          await hooks.runHook(new OrderPlacedHook(id));
          await rest();
        }),
      );
    await save('a', turn);
    await failureOf(save('b', decline));
    deleteDataSourceByName('default');
    expect([await database.orders(), reported]).toEqual([['a', 'after a'], []]);
  });

  it('has the context of whoever called the unit', async () => {
    const namespace = createNamespace('after-commit');
    const as = (who: string, work: () => unknown) =>
      namespace.runAndReturn(() => {
        namespace.set('who', who);
        return work();
      });
    const seen: string[] = [];
    const { hooks } = await boot();
    const note = () => turn().then(() => seen.push(namespace.get('who')));
    hooks.on(OrderPlacedHook, note, { afterCommit: true });
    hooks.on(OrderPlacedHook, note, { afterCommit: true });
    const transaction = () =>
      as('transaction', () => hooks.runHook(new OrderPlacedHook('a')).then(turn));
    await Promise.all(['ada', 'bob'].map((who) => as(who, () => hooks.unitOfWork(transaction))));
    destroyNamespace('after-commit');
    expect(seen.sort()).toEqual(['ada', 'ada', 'bob', 'bob']);
  });
});
