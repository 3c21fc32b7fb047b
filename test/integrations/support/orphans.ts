import { HooksOutboxModule } from 'nest-hooks/outbox';
import { createBackEnd } from './back-ends';
import type { Database } from './database';
import { openShop, OrderPlacedHook } from './shop';

/** Commits these orders with their jobs, from an app that is gone before it could relay them. */
export async function leaveRowsBehind(database: Database, orders: string[]) {
  const dataSource = await database.connect();
  let isCutOff = false;
  const outbox = HooksOutboxModule.forRoot({
    dialect: database.dialect,
    lease: 1000,
    query: async (sql, params, manager) => {
      if (isCutOff && !manager) throw new Error('This app has lost its database.');
      return (manager ?? dataSource).query(sql, params);
    },
  });
  const backEnd = await createBackEnd('in process');
  const { app, hooks } = await openShop({ database, backEnd, imports: [outbox] });
  isCutOff = true;
  await dataSource.transaction(async (transaction) => {
    for (const id of orders) {
      await transaction.query(`INSERT INTO orders (id) VALUES ('${id}')`);
      await hooks.runHook(new OrderPlacedHook(id), { transaction });
    }
  });
  await app.close();
  expect(await database.rows()).toBe(orders.length);
}
