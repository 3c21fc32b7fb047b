import { TransactionHost } from '@nestjs-cls/transactional';
import { DataSource } from 'typeorm';
import { outbox, transactions } from '../recipes/typeorm';
import { createBackEnd, type BackEndName } from './back-ends';
import { createDatabase, type Dialect } from './database';
import { openShop, OrderPlacedHook, providing, type ShopOptions } from './shop';

/** What the apps of one deployment share. */
export async function createSite(dialect: Dialect, backEnd: BackEndName) {
  return { database: await createDatabase(dialect), backEnd: await createBackEnd(backEnd) };
}

/** The shop on TypeORM and `@nestjs-cls/transactional`. */
export async function openTypeOrmShop(site: Omit<ShopOptions, 'imports'>, outboxOptions = {}) {
  const { database, hasOutbox = true } = site;
  const dataSource = await database.connect();
  const imports = [providing(DataSource, dataSource), transactions()];
  if (hasOutbox) imports.push(outbox({ dialect: database.dialect, ...outboxOptions }));
  const shop = await openShop({ ...site, imports });
  const host = shop.app.get(TransactionHost);

  /** Saves an order and runs its hook, in whatever transaction is open. */
  async function place(id: string) {
    await host.tx.query(`INSERT INTO orders (id) VALUES ('${id}')`);
    await shop.hooks.runHook(new OrderPlacedHook(id));
  }

  /** Places an order in a transaction, which ends as `rest` does. */
  function save(id: string, rest: () => unknown = () => {}): Promise<unknown> {
    return host.withTransaction(() => place(id).then(rest));
  }

  return { ...shop, database, dataSource, host, place, save };
}
