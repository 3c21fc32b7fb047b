import { Pool } from 'pg';
import type { HooksService } from 'nest-hooks';
import { fromPg, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [Pool],
    useFactory: (pool: Pool) => fromPg(pool),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (client) => {
    await client.query('INSERT INTO orders (id) VALUES ($1)', [id]);
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
