import { logs } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { createBackEnd, setUps } from './support/back-ends';
import { createDatabase, DIALECTS, own } from './support/database';
import { leaveRowsBehind } from './support/orphans';
import { startMySql, startPostgres, startRedis } from './support/servers';
import { pause } from './support/pause';
import { ids, OrderPlacedHook, outcome } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

const complaints = () => [...logs.warn, ...logs.error];

// SQLite has no server to lose.
describe.each(setUps(['postgres', 'mysql']))('while %s is down, %s', (dialect, backEnd) => {
  it('the relay logs a few lines, and then recovers', async () => {
    const server = await own(dialect === 'postgres' ? startPostgres() : startMySql());
    const database = await createDatabase(dialect, server.port);
    const site = { database, backEnd: await createBackEnd(backEnd) };
    const shop = await openTypeOrmShop(site, { pollInterval: 10 });
    const finish = gate();
    const slow = jest.fn(() => finish);
    shop.hooks.on(OrderPlacedHook, slow, { name: 'slow', defer: true });
    await shop.save('before');
    await until(() => shop.mailed.length === 1 && slow.mock.calls.length === 1);

    await server.kill();
    // In process, the row of this job can now not be deleted.
    finish.open();
    await failureOf(shop.save('during'));
    await until(() => complaints().length > 0);
    await pause(1500);
    await server.start();

    await shop.save('after');
    expect(await shop.outcome()).toEqual(outcome(['after', 'before']));
    expect(slow).toHaveBeenCalledTimes(2);
    expect(complaints().length).toBeLessThanOrEqual(3);
  });
});

describe.each(DIALECTS)('while Redis is down, on %s', (dialect) => {
  it('runs succeed, and their rows wait for it', async () => {
    const redis = await own(startRedis());
    const database = await createDatabase(dialect);
    const site = { database, backEnd: await createBackEnd('on BullMQ', redis.port) };
    const shop = await openTypeOrmShop(site, { pollInterval: 20 });
    await shop.save('before');
    await shop.settled();

    await redis.kill();
    const during = ids('during', 20);
    for (const id of during) await shop.save(id);
    await pause(500);
    expect([await database.rows(), shop.mailed]).toEqual([20, ['before']]);

    await redis.start();
    expect(await shop.outcome()).toEqual(outcome(['before', ...during]));
    expect(shop.reported).toEqual([]);
    expect(complaints().length).toBeLessThanOrEqual(4);
  });
});

describe.each(setUps())('after an app is gone, on %s, %s', (dialect, backEnd) => {
  it('two others take over its rows, each row once', async () => {
    const site = await createSite(dialect, backEnd);
    const all = ids('order', 300);
    await leaveRowsBehind(site.database, all);
    const shops = await Promise.all([1, 2].map(() => openTypeOrmShop(site, { pollInterval: 10 })));
    for (const shop of shops) await shop.settled();
    expect(shops.flatMap(({ mailed }) => mailed).sort()).toEqual(all.toSorted());
  });
});
