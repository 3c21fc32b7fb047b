// What the outbox costs on a real PostgreSQL, with fsync on, for both back ends.
import 'reflect-metadata';
import { cpus } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { HOST, startPostgres, startRedis } from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';

const { DataSource } = requireSide('typeorm');

const SAMPLES = 500;
const BACKLOG = Number(process.env.BACKLOG ?? 100_000);
const LIMIT_MS = 300_000;
const TABLE = 'outbox';

class OrderPlacedHook {
  constructor(id) {
    this.id = id;
    this.customer = 'ann@example.com';
    this.placedAt = new Date();
  }
}

const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];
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
const query = (sql, params, manager) => (manager ?? db).query(sql, params);
const isEmpty = async () => (await db.query(`SELECT 1 FROM ${TABLE} LIMIT 1`)).length === 0;
const insertOrder = (manager) => manager.query('INSERT INTO orders DEFAULT VALUES');

async function start(imports, onJob) {
  class Mail {
    handle() {
      onJob();
    }
  }
  HookAction(OrderPlacedHook, { name: 'mail', defer: true })(Mail);
  class AppModule {}
  const outbox = HooksOutboxModule.forRoot({
    dialect: 'postgres',
    table: TABLE,
    query,
  });
  Module({ imports: [outbox, ...imports], providers: [Mail] })(AppModule);
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  return { app, hooks: app.get(HooksService) };
}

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

/** Copies one real row, as an app that has died would have left it. */
async function writeBacklog() {
  const { app, hooks } = await start([], () => {});
  const columns = 'version, action, queue, schedule, job';
  await db.transaction(async (transaction) => {
    await hooks.runHook(new OrderPlacedHook(0), { transaction });
    await transaction.query(`CREATE TABLE model AS SELECT ${columns} FROM ${TABLE}`);
  });
  await hooks.drain();
  await app.close();
  await db.query(
    `INSERT INTO ${TABLE} (id, owner, available_at, ${columns})
      SELECT gen_random_uuid(), 'dead', 0, ${columns} FROM model, generate_series(1, ${BACKLOG})`,
  );
  await db.query('DROP TABLE model');
}

async function measureBacklog(imports) {
  await writeBacklog();
  let ran = 0;
  const heaps = [heapMb()];
  const before = performance.now();
  const { app } = await start(imports, () => ran++);
  await until(() => (heaps.push(heapMb()), isEmpty()), 1000);
  const relayedAt = performance.now();
  await until(() => ran >= BACKLOG, 50);
  const ranAt = performance.now();
  await app.close();
  const rate = (end) => Math.round(BACKLOG / ((end - before) / 1000));
  const half = Math.ceil(heaps.length / 2);
  const peak = (values) => `${(Math.max(...values) - heaps[0]).toFixed(1)} MB`;
  return {
    'backlog, rows relayed a second': rate(relayedAt),
    'backlog, jobs run a second': rate(ranAt),
    'backlog, most added heap in the first half': peak(heaps.slice(0, half)),
    'backlog, most added heap in the second half': peak(heaps.slice(half)),
  };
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
