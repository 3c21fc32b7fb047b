import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { HooksModule } from 'nest-hooks';
import { fromTypeOrm } from 'nest-hooks/orms';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import { action, compile, job } from '../../support/app';
import { createDatabase, type Dialect } from '../support/database';
import { OrderPlacedHook, providing } from '../support/shop';

interface Options {
  hasOutbox?: boolean;
  /** The adapter gets a `TransactionHost`, whose own adapter is wrapped in `withHooks` or is not. */
  host?: 'withHooks' | 'plain';
  dataSource?: object;
  outbox?: object;
}

/** An app on TypeORM, with an action of each kind for each order. */
export async function openShop(
  dialect: Dialect,
  { hasOutbox = true, host, ...options }: Options = {},
) {
  const database = await createDatabase(dialect);
  await database.query('CREATE TABLE stock (id VARCHAR(64))');
  const dataSource = await database.connect(options.dataSource);
  const seen = { mailed: [] as string[], told: [] as string[], undone: [] as string[] };
  const on = [OrderPlacedHook];
  const providers = [
    action('stock', { on }, async ({ id }, { transaction, onRollback }) => {
      onRollback(() => void seen.undone.push(id));
      await transaction?.query(`INSERT INTO stock VALUES ('${id}')`);
    }),
    action('tell', { on, afterCommit: true }, ({ id }) => void seen.told.push(id)),
    job('mail', { on }, ({ id }) => void seen.mailed.push(id)),
  ];

  const inject = [host ? TransactionHost : DataSource];
  const imports: unknown[] = [providing(DataSource, dataSource)];
  if (hasOutbox) {
    const useFactory = (client) => ({ ...fromTypeOrm(client), ...options.outbox });
    imports.push(HooksOutboxModule.forRootAsync({ inject, useFactory }));
  } else {
    const useFactory = (client) => ({ database: fromTypeOrm(client) });
    imports.push(HooksModule.forRootAsync({ inject, useFactory }));
  }
  if (host) {
    const plain = new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource });
    const plugin = new ClsPluginTransactional({
      adapter: host === 'plain' ? plain : withHooks(plain),
    });
    imports.push(ClsModule.forRoot({ global: true, plugins: [plugin] }));
  }
  const { app, hooks } = await compile({ imports, providers });
  await app.init();

  async function place(manager, id: string, runOptions?) {
    await manager.query(`INSERT INTO orders VALUES ('${id}')`);
    await hooks.runHook(new OrderPlacedHook(id), runOptions);
  }

  return {
    hooks,
    database,
    dataSource,
    seen,
    host: host && app.get(TransactionHost),
    place,
    /** Places an order in a `hooks.transaction`, which ends as `rest` does. */
    save: (id: string, rest: (manager) => unknown = () => {}, transactionOptions?) =>
      hooks.transaction(
        (manager) => place(manager, id).then(() => rest(manager)),
        transactionOptions,
      ),
    async outcome() {
      await hooks.drain();
      const stock: string[] = (await database.query('SELECT id FROM stock')).map(({ id }) => id);
      const lists = Object.entries({ ...seen, stock, orders: await database.orders() });
      return Object.fromEntries(lists.map(([name, ids]) => [name, ids.toSorted()]));
    },
  };
}

export { outcome, WITH_AND_WITHOUT } from '../../transactions/shop';
