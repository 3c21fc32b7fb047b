import { outboxSchema } from 'nest-hooks/outbox';
import { logs } from '../support/app';
import { gate, until } from '../support/async';
import { setUps } from './support/back-ends';
import { pause } from './support/pause';
import { ids, OrderPlacedHook, outcome } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

describe.each(setUps())('one outbox table on %s, %s', (dialect, backEnd) => {
  async function start(count: number, options = {}) {
    const site = await createSite(dialect, backEnd);
    const opening = Array.from({ length: count }, () => openTypeOrmShop(site, options));
    const shops = await Promise.all(opening);
    const mailed = () => shops.flatMap((shop) => shop.mailed).sort();
    const settled = () => Promise.all(shops.map((shop) => shop.settled()));
    return { site, shops, mailed, settled };
  }

  it('is created by six apps at the same moment', async () => {
    const { shops, mailed, settled } = await start(6);
    for (const [index, shop] of shops.entries()) await shop.save(`order-${index}`);
    await settled();
    expect([mailed(), logs.warn, logs.error]).toEqual([ids('order', 6), [], []]);
  });

  it('can be made by a migration', async () => {
    const site = await createSite(dialect, backEnd);
    for (const sql of [outboxSchema(dialect)].flat()) await site.database.query(sql);
    const shop = await openTypeOrmShop(site, { createTable: false });
    await shop.save('a');
    expect(await shop.outcome()).toEqual(outcome(['a']));
  });

  it('carries any text, and a hook of nearly a megabyte', async () => {
    const [shop] = (await start(1)).shops;
    const seen: unknown[] = [];
    class NoteHook {
      constructor(readonly text: string) {}
    }
    shop.hooks.on(NoteHook, ({ text }) => void seen.push(text), { name: 'note', defer: true });
    const texts = ['Zoë 😀 漢字 \u0000 \ud800 \\ \' " ? $1', 'x'.repeat(900_000)];
    for (const text of texts) {
      await shop.host.withTransaction(() => shop.hooks.runHook(new NoteHook(text)));
      await shop.settled();
    }
    expect(seen).toEqual(texts);
  });

  // SQLite has one writer at a time, and its driver would wait for the lock on this very thread.
  if (dialect === 'sqlite') return;

  it('has each job of three busy apps run once', async () => {
    const { shops, mailed, settled } = await start(3, { pollInterval: 10 });
    const all = ids('order', 450);
    await Promise.all(all.map((id, index) => shops[index % 3].save(id)));
    await settled();
    expect([mailed(), logs.warn, logs.error]).toEqual([all.toSorted(), [], []]);
  });

  it('lets no app take a job that runs for longer than the lease', async () => {
    const { shops, settled } = await start(2, { pollInterval: 20, lease: 1000 });
    const slow = jest.fn(() => pause(2500));
    for (const { hooks } of shops) hooks.on(OrderPlacedHook, slow, { name: 'slow', defer: true });
    await shops[0].save('a');
    await settled();
    expect(slow).toHaveBeenCalledTimes(1);
  });

  it('a long transaction holds up no other, and keeps its job past its lease', async () => {
    const lease = 1000;
    const { shops, mailed, settled } = await start(2, { pollInterval: 20, lease });
    const [written, commit] = [gate(), gate()];
    const long = shops[0].save('long', () => (written.open(), commit));
    await written;
    try {
      // Once within the lease of the open row, and once after it.
      for (const round of [0, 1]) {
        await Promise.all(shops.map((shop, index) => shop.save(`order-${2 * round + index}`)));
        await until(() => mailed().length === 2 * round + 2);
        await until(async () => (await shops[0].database.rows()) === 0);
        await pause(lease * (1.2 - round));
      }
      expect(mailed()).toEqual(ids('order', 4));
    } finally {
      commit.open();
    }
    await long;
    await settled();
    expect([mailed(), logs.warn, logs.error]).toEqual([['long', ...ids('order', 4)], [], []]);
  });
});
