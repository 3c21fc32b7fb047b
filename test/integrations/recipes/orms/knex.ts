import type { Knex } from 'knex';
import type { HooksService } from 'nest-hooks';
import { fromKnex, HooksOutboxModule, outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const KNEX = Symbol('KNEX');

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [KNEX],
    useFactory: (knex: Knex) => fromKnex(knex),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (trx) => {
    await trx('orders').insert({ id });
    await hooks.runHook(new OrderPlacedHook(id));
  });
}

export async function up(knex: Knex) {
  await knex.raw(outboxSchema('postgres'));
  for (const statement of outboxUpgrade('postgres')) await knex.raw(statement);
}
