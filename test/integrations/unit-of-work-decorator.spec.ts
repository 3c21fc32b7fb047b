import { EntitySchema, MikroORM, Transactional as MikroTransactional } from '@mikro-orm/core';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { Injectable } from '@nestjs/common';
import { HooksService, UnitOfWork } from 'nest-hooks';
import { DataSource } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  Propagation,
  StorageDriver,
  Transactional,
} from 'typeorm-transactional';
import { action, boot, closeLater, job, logs } from '../support/app';
import { OrdersService } from './recipes/unit-of-work';
import { createDatabase, type Database } from './support/database';
import { OrderPlacedHook } from './support/shop';

@Injectable()
class TypeOrmOrders extends OrdersService {
  @UnitOfWork()
  @Transactional()
  async inOne(work: () => Promise<void>) {
    await work();
  }

  @UnitOfWork({ independent: true })
  @Transactional({ propagation: Propagation.REQUIRES_NEW })
  async placeApart(id: string) {
    await this.place(id);
  }
}

class Order {
  id: string;
}
const OrderSchema = new EntitySchema({
  class: Order,
  tableName: 'orders',
  properties: { id: { type: 'string', primary: true } },
});

@Injectable()
class MikroOrders {
  constructor(
    private readonly orm: MikroORM,
    private readonly hooks: HooksService,
  ) {}

  @UnitOfWork()
  @MikroTransactional()
  async place(id: string) {
    this.orm.em.create(Order, { id });
    await this.hooks.runHook(new OrderPlacedHook(id));
  }

  @UnitOfWork()
  @MikroTransactional()
  async inOne(work: () => Promise<void>) {
    await work();
  }

  @UnitOfWork({ independent: true })
  @MikroTransactional({ propagation: 'requires_new' as any })
  async placeApart(id: string) {
    await this.place(id);
  }
}

async function connectTypeOrm(database: Database, storageDriver: StorageDriver) {
  initializeTransactionalContext({ storageDriver });
  deleteDataSourceByName('default');
  return { provide: DataSource, useValue: addTransactionalDataSource(await database.connect()) };
}

async function connectMikroOrm({ url }: Database) {
  const orm = await MikroORM.init({
    driver: PostgreSqlDriver,
    clientUrl: url,
    entities: [OrderSchema],
  });
  return { provide: MikroORM, useValue: closeLater(orm) };
}

describe.each([
  [
    'typeorm-transactional, on cls-hooked',
    TypeOrmOrders,
    (database) => connectTypeOrm(database, StorageDriver.CLS_HOOKED),
  ],
  [
    'typeorm-transactional, on AsyncLocalStorage',
    TypeOrmOrders,
    (database) => connectTypeOrm(database, StorageDriver.ASYNC_LOCAL_STORAGE),
  ],
  ['MikroORM', MikroOrders, connectMikroOrm],
])('@UnitOfWork above the @Transactional of %s', (_, Orders, connect) => {
  async function openShop() {
    const database = await createDatabase('postgres');
    const undone: string[] = [];
    const mailed: string[] = [];
    const on = [OrderPlacedHook];
    const { app, hooks, reported } = await boot([
      Orders,
      await connect(database),
      action('reserve', { on }, ({ id }, { onRollback }) => onRollback(() => undone.push(id))),
      job('mail', { on }, async ({ id }) => {
        mailed.push((await database.orders()).includes(id) ? id : `${id}, which is not saved`);
      }),
    ]);
    async function outcome() {
      await hooks.drain();
      expect([reported, logs.warn]).toEqual([[], []]);
      return {
        saved: await database.orders(),
        mailed: mailed.toSorted(),
        undone: undone.toSorted(),
      };
    }
    const orders: MikroOrders = app.get(Orders);
    const failAfter = (work: () => Promise<void>) =>
      orders.inOne(async () => {
        await work();
        throw new Error('Refused.');
      });
    return { database, orders, failAfter, outcome };
  }

  it('runs the job of a save after its commit', async () => {
    const { orders, outcome } = await openShop();
    await orders.place('a');
    expect(await outcome()).toEqual({ saved: ['a'], mailed: ['a'], undone: [] });
  });

  it('gives a rolled-back save no job, and plays its rollbacks', async () => {
    const { orders, failAfter, outcome } = await openShop();
    await expect(failAfter(() => orders.place('a'))).rejects.toThrow('Refused.');
    expect(await outcome()).toEqual({ saved: [], mailed: [], undone: ['a'] });
  });

  it('does the same if only the commit fails', async () => {
    const { database, orders, outcome } = await openShop();
    await database.query('CREATE TABLE known (id VARCHAR(64) PRIMARY KEY)');
    await database.query(
      'ALTER TABLE orders ADD FOREIGN KEY (id) REFERENCES known DEFERRABLE INITIALLY DEFERRED',
    );
    await expect(orders.place('a')).rejects.toThrow('foreign key');
    expect(await outcome()).toEqual({ saved: [], mailed: [], undone: ['a'] });
  });

  it('keeps the job of an independent transaction', async () => {
    const { orders, failAfter, outcome } = await openShop();
    const both = failAfter(async () => {
      await orders.placeApart('apart');
      await orders.place('inner');
    });
    await expect(both).rejects.toThrow('Refused.');
    expect(await outcome()).toEqual({ saved: ['apart'], mailed: ['apart'], undone: ['inner'] });
  });

  it('keeps overlapping calls apart', async () => {
    const { orders, failAfter, outcome } = await openShop();
    const good = ['a', 'b', 'c', 'd'];
    await Promise.allSettled(
      good.flatMap((id) => [orders.place(id), failAfter(() => orders.place(`bad ${id}`))]),
    );
    expect(await outcome()).toEqual({
      saved: good,
      mailed: good,
      undone: good.map((id) => `bad ${id}`),
    });
  });
});
