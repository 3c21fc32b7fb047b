// What the outbox costs on a real PostgreSQL, with fsync on, for both back ends.
import { cpus } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { fromTypeOrm } from 'nest-hooks/outbox';
import { HOST, startPostgres, startRedis } from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';
import { OrderPlacedHook, quantile, startShop } from './outbox-shop.mjs';

const { DataSource } = requireSide('typeorm');

const SAMPLES = 500;
const BACKLOG = Number(process.env.BACKLOG ?? 100_000);
const LIMIT_MS = 300_000;
const TABLE = 'outbox';

const ms = (values, share = 0.5) => `${quantile(values, share).toFixed(2)} ms`;

function heapMb() {
  globalThis.gc();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

async function until(check, everyMs) {
  const deadline = Date.now() + LIMIT_MS;
  while (!(await check())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${String(check)}`);
    await setTimeout(everyMs);
  }
}

const [postgres, redis] = await Promise.all([startPostgres({ fsync: true }), startRedis()]);
const db = new DataSource({
  type: 'postgres',
  host: HOST,
  port: postgres.port,
  username: 'postgres',
});
const isEmpty = async () => (await db.query(`SELECT 1 FROM ${TABLE} LIMIT 1`)).length === 0;
const insertOrder = (manager) => manager.query('INSERT INTO orders DEFAULT VALUES');

const start = (imports, onJob) => startShop({ ...fromTypeOrm(db), table: TABLE }, onJob, imports);

/** One save at a time, in turns with the same save that has a plain `INSERT` for its hook. */
async function measureSaves(imports) {
  let jobStarted;
  const { app, hooks } = await start(imports, () => jobStarted(performance.now()));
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
    let committedAt;
    await time('outbox', () =>
      hooks.unitOfWork(async () => {
        await db.transaction(async (transaction) => {
          await insertOrder(transaction);
          await hooks.runHook(new OrderPlacedHook(id), { transaction });
        });
        committedAt = performance.now();
      }),
    );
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

/** Copies one real row. `behind` is how many delayed rows, and how many failed ones, come first. */
async function writeBacklog(size, behind) {
  await db.query(`DROP TABLE IF EXISTS ${TABLE}`);
  const { app, hooks } = await start([], () => {});
  const columns = 'version, action, queue, schedule, job';
  await db.transaction(async (transaction) => {
    await hooks.runHook(new OrderPlacedHook(0), { transaction });
    await transaction.query(`CREATE TABLE model AS SELECT ${columns} FROM ${TABLE}`);
  });
  await hooks.drain();
  await app.close();
  const copy = (count, availableAt, failure) =>
    db.query(
      `INSERT INTO ${TABLE} (id, available_at, failure, ${columns})
        SELECT gen_random_uuid(), ${availableAt}, ${failure}, ${columns}
        FROM model, generate_series(1, ${count})`,
    );
  await copy(behind, Date.now() + 86_400_000, 'NULL');
  await copy(behind, 'NULL', "'failed'");
  await copy(size, Date.now(), 'NULL');
  await db.query('DROP TABLE model');
  await db.query('CHECKPOINT');
}

/** How long a new app takes to run a backlog's jobs, and the most heap that it adds meanwhile. */
async function workOff(imports, size, behind) {
  await writeBacklog(size, behind);
  const heaps = [heapMb()];
  let ran = 0;
  let firstAt;
  let onLast;
  const lastAt = new Promise((resolve) => (onLast = resolve));
  const { app } = await start(imports, () => {
    firstAt ??= performance.now();
    if (++ran === size) onLast(performance.now());
    // Both sizes collect equally often for each row.
    else if (ran % 5000 === 0) heaps.push(heapMb());
  });
  const seconds = ((await lastAt) - firstAt) / 1000;
  await app.close();
  return { seconds, heap: Math.max(...heaps) - heaps[0] };
}

async function measureBacklog(imports) {
  const figures = {};
  for (const behind of [0, BACKLOG]) {
    const smalls = [];
    for (let round = 0; round < 3; round++)
      smalls.push(await workOff(imports, BACKLOG / 10, behind));
    const small = smalls.toSorted((a, b) => a.seconds - b.seconds)[1];
    const large = await workOff(imports, BACKLOG, behind);
    const label = behind ? 'backlog behind delayed and failed rows' : 'backlog';
    figures[`${label}, jobs a second`] = Math.round(BACKLOG / large.seconds);
    figures[`${label}, time against a tenth of it`] = (large.seconds / small.seconds).toFixed(1);
    figures[`${label}, most added heap (a tenth, all)`] =
      `${small.heap.toFixed(1)}, ${large.heap.toFixed(1)} MB`;
  }
  return figures;
}

try {
  await db.initialize();
  await db.query('CREATE TABLE orders (id SERIAL PRIMARY KEY)');
  await db.query('CREATE TABLE notes (id SERIAL PRIMARY KEY, body TEXT)');
  const backEnds = {
    'in process': () => [],
    BullMQ: () => [HooksBullMqModule.forRoot({ connection: { host: HOST, port: redis.port } })],
  };
  const table = {};
  for (const measure of [measureSaves, measureBacklog]) {
    for (const [name, imports] of Object.entries(backEnds)) {
      for (const [label, figure] of Object.entries(await measure(imports()))) {
        (table[label] ??= {})[name] = figure;
      }
    }
  }
  console.log(`Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, ${BACKLOG} rows`);
  console.table(table);
} finally {
  if (db.isInitialized) await db.destroy();
  await Promise.all([postgres.dispose(), redis.dispose()]);
}
