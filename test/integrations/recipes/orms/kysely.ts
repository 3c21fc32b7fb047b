import { Kysely } from 'kysely';
import type { HooksService } from 'nest-hooks';
import { fromKysely, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

interface Tables {
  orders: { id: string };
}

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [Kysely],
    useFactory: (db: Kysely<Tables>) => fromKysely(db),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (trx) => {
    await trx.insertInto('orders').values({ id }).execute();
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
