import { CompiledQuery, Kysely } from 'kysely';
import type { HooksService } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from '../support/shop';

type Db = Kysely<{ orders: { id: string } }>;

export const outbox = (options = {}) =>
  HooksOutboxModule.forRootAsync({
    inject: [Kysely],
    useFactory: (db: Db) => ({
      dialect: 'postgres',
      query: async (sql, params, trx) =>
        (await ((trx as Db) ?? db).executeQuery(CompiledQuery.raw(sql, params))).rows,
      ...options,
    }),
  });

export function place(hooks: HooksService, db: Db, id: string, charge: () => unknown) {
  return hooks.unitOfWork(() =>
    db.transaction().execute(async (trx) => {
      await trx.insertInto('orders').values({ id }).execute();
      await hooks.runHook(new OrderPlacedHook(id), { transaction: trx });
      await charge();
    }),
  );
}
