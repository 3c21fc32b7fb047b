import { Sequelize } from 'sequelize';
import type { HooksService } from 'nest-hooks';
import { fromSequelize, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [Sequelize],
    useFactory: (sequelize: Sequelize) => fromSequelize(sequelize),
  });

export async function place(hooks: HooksService, id: string, sequelize: Sequelize) {
  const { Order } = sequelize.models;

  await hooks.transaction(async (transaction) => {
    await Order.create({ id }, { transaction });
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
