import { fromPg } from 'nest-hooks/orms';
import pg from 'pg';
import { logs } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, own } from './support/database';
import { openApp } from './support/outbox-app';
import { ids } from './support/shop';

const CURE = /`OrderPlacedHook`.*`hooks.transaction`.*`\{ transaction \}`/;

describe.each(['postgres', 'mysql'] as const)(
  'five requests that forget their transaction, on a pool of five to %s',
  (dialect) => {
    async function start(outbox = {}) {
      const database = await createDatabase(dialect);
      const client = await openClient(database, { size: 5 });
      const shop = await openApp(database, { client, outbox: { relay: false, ...outbox } });
      const allHaveBegun = gate();
      let begun = 0;
      const forget = (work) =>
        client.transaction(async () => {
          if (++begun === 5) allHaveBegun.open();
          await allHaveBegun;
          await work();
        });
      return { ...shop, database, forget };
    }

    it('are named in the log while they wait', async () => {
      const { run, forget, database } = await start();
      const giveUp = gate();
      const runs: Promise<unknown>[] = [];
      const requests = ids('order', 5).map((id) => forget(() => (runs.push(run(id)), giveUp)));
      await until(() => logs.warn.length > 0);
      giveUp.open();
      await Promise.all([...requests, ...runs]);
      expect([logs.warn, await database.rows()]).toEqual([[expect.stringMatching(CURE)], 5]);
    });

    it('fail under requireTransaction, with a query by hand', async () => {
      const { run, save, forget, database } = await start({ requireTransaction: true });
      await save('right');
      const errors = await Promise.all(
        ids('order', 5).map((id) => failureOf(forget(() => run(id)))),
      );
      const refusal = { code: 'HOOKS_NO_TRANSACTION', message: expect.stringMatching(CURE) };
      expect(errors).toEqual(Array(5).fill(expect.objectContaining(refusal)));
      expect(await database.rows()).toBe(1);
    });

    it('write after their units, with a warning', async () => {
      const { hooks, run, forget, database } = await start();
      await Promise.all(ids('order', 5).map((id) => hooks.unitOfWork(() => forget(() => run(id)))));
      expect([logs.warn, await database.rows()]).toEqual([[expect.stringMatching(CURE)], 5]);
    });
  },
);

it('names a run that waits for a full pool, with an adapter', async () => {
  const database = await createDatabase('postgres');
  const pool = new pg.Pool({ connectionString: database.url, max: 2 });
  await own(Promise.resolve({ dispose: () => pool.end() }));
  const { run } = await openApp(database, { outbox: { ...fromPg(pool), relay: false } });
  const held = [await pool.connect(), await pool.connect()];
  const running = run('a');
  await until(() => logs.warn.length > 0);
  for (const connection of held) connection.release();
  await running;
  expect([logs.warn, await database.rows()]).toEqual([[expect.stringMatching(CURE)], 1]);
});

it('does not take an ambient transaction that is merely busy for a forgotten one', async () => {
  const database = await createDatabase('postgres');
  const isBusy = gate();
  let pings = 0;
  const intercept = async (sql, send) => {
    if (sql !== 'SELECT 1') return send();
    // The run's own goes unanswered until the pool has shown a spare connection.
    if (pings++ === 0) await isBusy;
    return send().finally(isBusy.open);
  };
  const outbox = { requireTransaction: true, relay: false };
  const { client, run } = await openApp(database, { intercept, outbox });
  await client.transaction(() => run('a'), true);
  expect([pings, await database.rows()]).toEqual([2, 1]);
});
