import { PrismaClient } from '@prisma/client';
import type { HooksService } from 'nest-hooks';
import { fromPrisma, HooksOutboxModule } from 'nest-hooks/outbox';
import { OrderPlacedHook } from './order-placed.hook.js';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [PrismaClient],
    useFactory: (prisma: PrismaClient) => fromPrisma(prisma),
  });

export async function place(hooks: HooksService, id: string) {
  await hooks.transaction(async (tx) => {
    await tx.order.create({ data: { id } });
    await hooks.runHook(new OrderPlacedHook(id));
  });
}
