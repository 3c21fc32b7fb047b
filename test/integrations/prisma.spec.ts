import { Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '@prisma/client';
import { logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { outbox, transactions } from './recipes/prisma';
import { BACK_ENDS } from './support/back-ends';
import { own } from './support/database';
import { leaveRowsBehind } from './support/orphans';
import { ids, openShop, OrderPlacedHook, outcome, providing } from './support/shop';
import { createSite } from './support/typeorm-shop';

// A Prisma client is generated for one dialect.
describe.each(BACK_ENDS)('the Prisma recipe on postgres, %s', (backEnd) => {
  async function start(site) {
    const prisma = new PrismaClient({
      adapter: new PrismaPg({ connectionString: site.database.url }),
    });
    await own(prisma.$connect().then(() => ({ dispose: () => prisma.$disconnect() })));
    const imports = [providing(PrismaClient, prisma), transactions(), outbox({ pollInterval: 50 })];
    const shop = await openShop({ ...site, imports });
    const host = shop.app.get(TransactionHost);
    const save = (id: string, rest: () => unknown = () => {}): Promise<unknown> =>
      host.withTransaction(Propagation.Nested, async () => {
        await host.tx.order.create({ data: { id } });
        await shop.hooks.runHook(new OrderPlacedHook(id));
        await rest();
      });
    return { ...shop, save };
  }

  it('follows commits, rollbacks and savepoints', async () => {
    const shop = await start(await createSite('postgres', backEnd));
    await shop.save('a', () => failureOf(shop.save('b', () => raise('no'))));
    await failureOf(shop.save('c', () => shop.save('d').then(raise)));
    await Promise.all(ids('order', 20).map((id) => shop.save(id)));
    expect(await shop.outcome()).toEqual(outcome(['a', ...ids('order', 20)], ['b', 'd', 'c']));
    expect([shop.reported, logs.warn, logs.error]).toEqual([[], [], []]);
  });

  it('takes over the rows of an app that is gone', async () => {
    const site = await createSite('postgres', backEnd);
    await leaveRowsBehind(site.database, ['a', 'b']);
    expect(await (await start(site)).outcome()).toEqual(outcome(['a', 'b']));
  });
});
