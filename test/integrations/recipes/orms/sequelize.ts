import { Sequelize } from 'sequelize';
import type { HooksService } from 'nest-hooks';
import { fromSequelize, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [Sequelize],
    useFactory: (sequelize: Sequelize) => fromSequelize(sequelize),
  });

export async function place(hooks: HooksService, sequelize: Sequelize, id: string) {
  const { Order } = sequelize.models;

  await hooks.unitOfWork(() =>
    sequelize.transaction(async (transaction) => {
      await Order.create({ id }, { transaction });
      await hooks.runHook(new OrderPlacedHook(id), { transaction });
    }),
  );
}
