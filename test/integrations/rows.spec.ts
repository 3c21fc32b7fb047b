import { HookInterceptor } from 'nest-hooks';
import { logs } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { createBackEnd, setUps } from './support/back-ends';
import { createDatabase, DIALECTS, OUTBOX } from './support/database';
import { leaveRowsBehind } from './support/orphans';
import { pause } from './support/pause';
import { ids, OrderPlacedHook, outcome } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

class EditedHook {
  constructor(readonly revision: number) {}
}

const FAILED = `SELECT action, failure FROM ${OUTBOX} WHERE failure IS NOT NULL`;
const RETRY = `UPDATE ${OUTBOX} SET failure = NULL, available_at = 0 WHERE failure IS NOT NULL`;
const HALF_A_YEAR = 183 * 24 * 3600_000;

describe.each(setUps())('a row on %s, %s', (dialect, backEnd) => {
  it('goes if its run fails after writing it, though the transaction commits', async () => {
    @HookInterceptor()
    class Veto {
      async interceptRun({ hook }, next) {
        const result = await next();
        return hook.id === 'vetoed' ? raise('no') : result;
      }
    }
    const site = await createSite(dialect, backEnd);
    const shop = await openTypeOrmShop({ ...site, providers: [Veto] });
    await shop.save('kept', () => failureOf(shop.place('vetoed')));
    expect(await shop.outcome()).toEqual({
      orders: ['kept', 'vetoed'],
      mailed: ['kept'],
      released: ['vetoed'],
    });
  });

  it('is never written if its unit has no transaction, and fails', async () => {
    const shop = await openTypeOrmShop(await createSite(dialect, backEnd), { pollInterval: 10 });
    await failureOf(
      shop.hooks.unitOfWork(() => shop.place('a').then(() => pause(100).then(raise))),
    );
    expect(await shop.outcome()).toEqual({ orders: ['a'], mailed: [], released: ['a'] });
  });

  it('that cannot be read is kept as failed, and blocks no other', async () => {
    const site = await createSite(dialect, backEnd);
    const { query, rows } = site.database;
    await leaveRowsBehind(site.database, ['a', 'b']);
    await query(`UPDATE ${OUTBOX} SET job = '{' WHERE seq = 1`);
    const shop = await openTypeOrmShop(site, { pollInterval: 20 });
    await until(async () => shop.mailed.length > 0 && (await rows()) === 1);
    await until(async () => (await query(FAILED)).length > 0);
    expect(shop.mailed).toEqual(['b']);
    expect(await query(FAILED)).toEqual([
      { action: 'mail', failure: expect.stringContaining('is not JSON') },
    ]);
  });

  it('is not run before its delay, which may be months', async () => {
    const shop = await openTypeOrmShop(await createSite(dialect, backEnd), { pollInterval: 20 });
    const ran: number[] = [];
    const delays = [HALF_A_YEAR, 300, 0];
    shop.hooks.on(EditedHook, ({ revision }) => void ran.push(revision), {
      name: 'remind',
      defer: true,
      delay: ({ revision }) => delays[revision],
    });
    const before = Date.now();
    for (const revision of [0, 2, 1]) await shop.hooks.runHook(new EditedHook(revision));
    await until(() => ran.length === 2);
    expect(Date.now() - before).toBeGreaterThanOrEqual(300);
    expect([ran, logs.error]).toEqual([[2, 1], []]);
  });

  it('of a debounced action ends on the latest, whichever app wrote it', async () => {
    const site = await createSite(dialect, backEnd);
    const shops = await Promise.all([1, 2].map(() => openTypeOrmShop(site, { pollInterval: 20 })));
    const events: number[] = [];
    async function reindex({ revision }: EditedHook) {
      events.push(revision);
      await pause(30);
      events.push(revision);
    }
    const debounce = { key: () => "post:1 😀 '", wait: 10 };
    for (const { hooks } of shops) {
      hooks.on(EditedHook, reindex, { name: 'reindex', defer: true, debounce });
    }
    for (let revision = 1; revision <= 12; revision++) {
      await shops[Math.floor(revision / 3) % 2].hooks.runHook(new EditedHook(revision));
    }
    await until(() => events.includes(12));
    for (const shop of shops) await shop.settled();
    // Each job notes its start and its end, so the list is sorted only if none overlapped.
    expect(events).toEqual(events.toSorted((a, b) => a - b));
    expect([events.at(-1), logs.error]).toEqual([12, []]);
  });
});

// On BullMQ the row is gone by then, and Redis keeps the failed job.
describe.each(DIALECTS)('a job that fails for good in process, on %s', (dialect) => {
  it('stays as a row with its reason, and can be retried with SQL', async () => {
    const site = await createSite(dialect, 'in process');
    const { query } = site.database;
    const shop = await openTypeOrmShop(site, { pollInterval: 20 });
    const bill = jest.fn((): void => raise(new Error("Zoë's card \u0000 😀 was declined")));
    const retry = { attempts: 2, delay: 100 };
    shop.hooks.on(OrderPlacedHook, bill, { name: 'bill', defer: true, retry });
    await shop.save('a');
    await until(async () => (await query(FAILED)).length > 0);
    expect(await query(FAILED)).toEqual([
      { action: 'bill', failure: expect.stringMatching(/^Zoë's card .* was declined$/) },
    ]);

    bill.mockImplementation(() => {});
    await query(RETRY);
    expect(await shop.outcome()).toEqual(outcome(['a']));
    expect(bill).toHaveBeenCalledTimes(3);
  });
});

describe.each(DIALECTS)('the boot on %s', (dialect) => {
  const start = async (options) =>
    openTypeOrmShop(await createSite(dialect, 'in process'), options);

  it.each(DIALECTS.filter((other) => other !== dialect))(
    'refuses the dialect %s',
    async (other) => {
      const error = await failureOf(start({ dialect: other }));
      expect(error.message).toContain(`Check that the database is up and is \`${other}\``);
    },
  );

  it.each([{ createTable: false }, { table: 'orders' }])(
    'gives the cure for %j',
    async (options) => {
      expect((await failureOf(start(options))).message).toContain('`outboxSchema()`');
    },
  );

  it('takes a table in a named schema, whose name is a keyword', async () => {
    const database = await createDatabase(dialect);
    const schema = { postgres: 'public', mysql: database.name, sqlite: 'main' }[dialect];
    const site = { database, backEnd: await createBackEnd('in process') };
    const shop = await openTypeOrmShop(site, { table: `${schema}.order` });
    for (const id of ids('order', 2)) await shop.save(id);
    await shop.hooks.drain();
    const table = dialect === 'mysql' ? '`order`' : '"order"';
    expect(await database.query(`SELECT id FROM ${table}`)).toEqual([]);
    expect([shop.mailed.toSorted(), logs.error]).toEqual([ids('order', 2), []]);
  });
});
