import { DataSource } from 'typeorm';
import type { HooksService } from 'nest-hooks';
import { fromTypeOrm, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [DataSource],
    useFactory: (dataSource: DataSource) => fromTypeOrm(dataSource),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (manager) => {
    await manager.insert('orders', { id });
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
