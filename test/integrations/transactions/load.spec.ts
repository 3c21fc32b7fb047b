import { fromPg } from 'nest-hooks/orms';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import pg from 'pg';
import { boot, job, logs } from '../../support/app';
import { createDatabase, DIALECTS, own } from '../support/database';
import { ids, OrderPlacedHook } from '../support/shop';
import { openShop, outcome, WITH_AND_WITHOUT } from './shop';

describe.each(DIALECTS)('200 requests at once on a pool of 3, on %s', (dialect) => {
  it.each(WITH_AND_WITHOUT)(
    'finish %s the outbox, though their effects use the pool',
    async (_, hasOutbox) => {
      const shop = await openShop(dialect, { hasOutbox, dataSource: { poolSize: 3 } });
      const { hooks, dataSource } = shop;
      let transactions = 0;
      const usePool = () =>
        hooks.transaction((manager) => manager.query('SELECT 1')).then(() => void transactions++);
      hooks.on(OrderPlacedHook, () => dataSource.query('SELECT 1').then(usePool), {
        afterCommit: true,
      });
      hooks.on(OrderPlacedHook, (_hook, { onRollback }) => onRollback(usePool));

      const [kept, undone] = [ids('kept', 150), ids('undone', 50)];
      const decline = () => Promise.reject(new Error('declined'));
      await Promise.allSettled([
        ...kept.map((id) => shop.save(id)),
        ...undone.map((id) => shop.save(id, decline)),
      ]);
      expect(await shop.outcome()).toEqual(outcome(kept.toSorted(), undone.toSorted()));
      expect([transactions, logs.error]).toEqual([200, []]);
    },
  );
});

it('makes one set of effects for each commit, however often a serialisation failure repeats the work', async () => {
  const shop = await openShop('postgres');
  await shop.database.query('CREATE TABLE counter AS SELECT 0 AS n');
  const count = (manager) => manager.query('UPDATE counter SET n = n + 1');
  const orders = ids('order', 40).toSorted();
  await Promise.all(
    orders.map((id) => shop.save(id, count, { isolation: 'serializable', attempts: 100 })),
  );
  expect(await shop.outcome()).toEqual({ ...outcome(orders), undone: expect.any(Array) });
  expect(shop.seen.undone.length).toBeGreaterThan(0);
  expect(await shop.database.query('SELECT n FROM counter')).toEqual([{ n: 40 }]);
});

describe('the statements on PostgreSQL', () => {
  it('of a save with one job are its own, BEGIN, COMMIT, one plain INSERT and one check', async () => {
    const sent: string[] = [];
    const logger = { logQuery: (sql) => sent.push(sql), logQueryError() {}, log() {} };
    const shop = await openShop('postgres', { dataSource: { logger }, outbox: { relay: false } });
    sent.length = 0;
    await shop.save('a');
    expect(sent.slice(0, 4)).toEqual([
      'START TRANSACTION',
      "INSERT INTO orders VALUES ('a')",
      "INSERT INTO stock VALUES ('a')",
      expect.stringMatching(/^INSERT INTO "public"."nest_hooks_outbox" \([^)]*\) VALUES /),
    ]);
    expect(sent.at(-1)).toBe('COMMIT');
    expect(sent.length).toBeLessThanOrEqual(6);
  });

  it('of 20,000 runs under Promise.all are at most 100, and keep the order of the runs', async () => {
    const database = await createDatabase('postgres');
    const pool = new pg.Pool({ connectionString: database.url });
    await own(Promise.resolve({ dispose: () => pool.end() }));
    const outbox = HooksOutboxModule.forRoot({ ...fromPg(pool), relay: false });
    const { hooks } = await boot([job('mail', { on: [OrderPlacedHook] })], {}, [outbox]);
    const query = jest.spyOn(pg.Client.prototype, 'query');
    const orders = ids('order', 20_000);
    await hooks.transaction(() =>
      Promise.all(orders.map((id) => hooks.runHook(new OrderPlacedHook(id)))),
    );
    expect(query.mock.calls.length).toBeLessThanOrEqual(100);
    const rows = await database.query('SELECT job FROM nest_hooks_outbox ORDER BY seq');
    expect(rows.map((row) => JSON.parse(row.job).payload.json.id)).toEqual(orders);
  });
});
