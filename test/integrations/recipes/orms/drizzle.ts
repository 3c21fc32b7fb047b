import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import type { HooksService } from 'nest-hooks';
import { fromDrizzle, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';
import { orders } from './drizzle-schema.js';

export const DRIZZLE = Symbol('DRIZZLE');

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [DRIZZLE],
    useFactory: (db: NodePgDatabase) => ({ ...fromDrizzle(db), table: 'hooks.nest_hooks_outbox' }),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (tx) => {
    await tx.insert(orders).values({ id });
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
