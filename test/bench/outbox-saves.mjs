// What a job adds to a save, and how soon it starts.
import { fromTypeOrm } from 'nest-hooks/outbox';
import { OrderPlacedHook, quantile, startShop, until } from './outbox-shop.mjs';

const SAMPLES = Number(process.env.SAMPLES ?? 500);

const ms = (values, share = 0.5) => `${quantile(values, share).toFixed(2)} ms`;
const insertOrder = (manager) => manager.query('INSERT INTO orders DEFAULT VALUES');

/** One save at a time, in turns with the same save that has a plain `INSERT` for its hook. */
export async function measureSaves(db, imports) {
  await db.query('DROP TABLE IF EXISTS orders, notes, nest_hooks_outbox');
  await db.query('CREATE TABLE orders (id SERIAL PRIMARY KEY)');
  await db.query('CREATE TABLE notes (id SERIAL PRIMARY KEY, body TEXT)');
  const isEmpty = async () =>
    (await db.query('SELECT 1 FROM nest_hooks_outbox LIMIT 1')).length === 0;
  let jobStarted;
  const { app, hooks } = await startShop(fromTypeOrm(db), () => jobStarted(performance.now()), {
    imports,
  });
  const times = { bare: [], plain: [], outbox: [], toStart: [] };
  async function time(name, save) {
    const before = performance.now();
    await save();
    times[name].push(performance.now() - before);
  }

  for (let id = -SAMPLES; id < SAMPLES; id++) {
    // The first half warms up.
    if (id === 0) for (const values of Object.values(times)) values.length = 0;
    // The first save after a pause is slower, whichever it is.
    await db.transaction(insertOrder);
    await time('bare', () => db.transaction(insertOrder));
    await time('plain', () =>
      db.transaction(async (manager) => {
        await insertOrder(manager);
        const body = JSON.stringify(new OrderPlacedHook(id));
        await manager.query('INSERT INTO notes (body) VALUES ($1)', [body]);
      }),
    );

    const started = new Promise((resolve) => (jobStarted = resolve));
    await time('outbox', () =>
      hooks.transaction(async (manager) => {
        await insertOrder(manager);
        await hooks.runHook(new OrderPlacedHook(id));
      }),
    );
    const committedAt = performance.now();
    times.toStart.push((await started) - committedAt);
    await until(isEmpty, 1);
  }
  await app.close();
  return {
    'commit to job, median': ms(times.toStart),
    'commit to job, 99th percentile': ms(times.toStart, 0.99),
    'save alone': ms(times.bare),
    'save with one more INSERT': ms(times.plain),
    'save with the outbox': ms(times.outbox),
  };
}
