import type { DataSource } from 'typeorm';
import type { HooksService } from 'nest-hooks';
import { OrderPlacedHook } from './order-placed.hook.js';

export { outbox } from './typeorm.js';

export async function place(hooks: HooksService, id: string, dataSource: DataSource) {
  await hooks.unitOfWork(() =>
    dataSource.transaction(async (manager) => {
      await manager.insert('orders', { id });
      await hooks.runHook(new OrderPlacedHook(id), { transaction: manager });
    }),
  );
}
