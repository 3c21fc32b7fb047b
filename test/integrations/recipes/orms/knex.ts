import type { Knex } from 'knex';
import type { HooksService } from 'nest-hooks';
import { fromKnex, HooksOutboxModule, outboxSchema } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const KNEX = Symbol('KNEX');

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [KNEX],
    useFactory: (knex: Knex) => fromKnex(knex),
  });

export async function place(hooks: HooksService, knex: Knex, id: string) {
  await hooks.unitOfWork(() =>
    knex.transaction(async (trx) => {
      await trx('orders').insert({ id });
      await hooks.runHook(new OrderPlacedHook(id), { transaction: trx });
    }),
  );
}

export async function up(knex: Knex) {
  await knex.raw(outboxSchema('postgres'));
}
