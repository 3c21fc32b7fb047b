import { EntitySchema, MikroORM, RequestContext } from '@mikro-orm/core';
import { defineConfig } from '@mikro-orm/postgresql';
import { HooksModule, type HooksService } from 'nest-hooks';
import { fromMikroOrm, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export class Order {
  id!: string;
}

const OrderSchema = new EntitySchema({
  class: Order,
  tableName: 'orders',
  properties: { id: { type: 'string', length: 64, primary: true } },
});

export const config = (clientUrl: string) =>
  defineConfig({
    clientUrl,
    entities: [OrderSchema],
    schemaGenerator: { skipTables: ['nest_hooks_outbox'] },
  });

export const hooksModule = () =>
  HooksModule.forRootAsync({
    inject: [MikroORM],
    useFactory: (orm: MikroORM) => ({
      defer: {
        context: {
          capture: () => ({}),
          restore: (_saved, next) => RequestContext.create(orm.em, next),
        },
      },
    }),
  });

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [MikroORM],
    useFactory: (orm: MikroORM) => fromMikroOrm(orm),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (em) => {
    em.create(Order, { id });
    await em.flush();
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
