import type { HooksService } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { DataSource, type EntityManager } from 'typeorm';
import { OrderPlacedHook } from '../support/shop';

/** Writes jobs in the transaction that a run is given. */
export const outbox = (options = {}) =>
  HooksOutboxModule.forRootAsync({
    inject: [DataSource],
    useFactory: (dataSource: DataSource) => ({
      dialect: 'postgres',
      query: (sql, params, manager) =>
        ((manager as EntityManager) ?? dataSource).query(sql, params),
      ...options,
    }),
  });

export async function place(hooks: HooksService, manager: EntityManager, id: string) {
  await manager.insert('orders', { id });
  await hooks.runHook(new OrderPlacedHook(id), { transaction: manager });
}
