// What `ordered` costs: `ordered.mjs [postgres] [mysql]`. JOBS, BLOCKED and ROUNDS set the sizes.
import 'reflect-metadata';
import { randomUUID } from 'node:crypto';
import { cpus } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { fromTypeOrm, HooksOutboxModule } from 'nest-hooks/outbox';
import * as servers from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';
import { quantile } from './outbox-shop.mjs';

const { DataSource } = requireSide('typeorm');

const JOBS = Number(process.env.JOBS ?? 10_000);
const KEYS = JOBS / 10;
const BLOCKED = Number(process.env.BLOCKED ?? 100_000);
const ROUNDS = Number(process.env.ROUNDS ?? 5);
const TABLE = 'outbox';
const STUCK = 'stuck';
const REFUSAL = new Error('The partner refuses it.');

const SERVERS = {
  postgres: { start: servers.startPostgres, type: 'postgres', username: 'postgres' },
  mysql: { start: servers.startMySql, type: 'mariadb', username: 'root' },
};

class OrderChangedHook {
  constructor(order, step) {
    this.order = order;
    this.step = step;
  }
}

/** Each order has ten steps. They come between those of the other orders, or one after the other. */
const LAYOUTS = {
  'keys in turn': (at) => new OrderChangedHook(`order-${at % KEYS}`, Math.floor(at / KEYS)),
  'key by key': (at) => new OrderChangedHook(`order-${Math.floor(at / 10)}`, at % 10),
};

async function startApp(db, { isOrdered, relay, onJob }) {
  class Notify {
    handle(hook) {
      if (hook.order === STUCK) throw REFUSAL;
      onJob(hook);
    }
  }
  const ordered = isOrdered ? { key: ({ order }) => order } : undefined;
  HookAction(OrderChangedHook, { name: 'notify', defer: true, ordered })(Notify);
  class AppModule {}
  const root = HooksModule.forRoot({
    onError: (error) => error === REFUSAL || console.error(error),
  });
  const outbox = HooksOutboxModule.forRoot({ ...fromTypeOrm(db), table: TABLE, relay });
  Module({ imports: [root, outbox], providers: [Notify] })(AppModule);
  return NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
}

async function write(db, isOrdered, count, hookAt) {
  const app = await startApp(db, { isOrdered, relay: false });
  const hooks = app.get(HooksService);
  for (let from = 0; from < count; from += 1000) {
    const batch = Array.from({ length: Math.min(1000, count - from) }, (_, at) =>
      hookAt(from + at),
    );
    await hooks.transaction(() => Promise.all(batch.map((hook) => hooks.runHook(hook))));
  }
  await app.close();
}

/** Writes the jobs, and gives the seconds that a new app takes from its start to the last of them. */
async function workOff(db, isOrdered, hookAt) {
  await write(db, isOrdered, JOBS, hookAt);
  const steps = new Map();
  let ran = 0;
  let outOfOrder = 0;
  let onLast;
  const lastAt = new Promise((resolve) => (onLast = resolve));
  function onJob({ order, step }) {
    if (step !== (steps.get(order) ?? 0)) outOfOrder++;
    steps.set(order, step + 1);
    if (++ran === JOBS) onLast(performance.now());
  }
  const app = await startApp(db, { isOrdered, onJob });
  const startedAt = performance.now();
  const seconds = ((await lastAt) - startedAt) / 1000;
  await app.close();
  if (isOrdered && outOfOrder > 0) throw new Error(`${outOfOrder} jobs ran out of order.`);
  return seconds;
}

/** Leaves `BLOCKED` rows behind a failed job, and gives the seconds that a relay takes to block them. */
async function blockRows(db) {
  await write(db, true, BLOCKED + 1, (at) => new OrderChangedHook(STUCK, at));
  const app = await startApp(db, { isOrdered: true });
  const startedAt = performance.now();
  const isUnblocked = `SELECT id FROM ${TABLE} WHERE available_at < ${Date.now() + 3_600_000} ORDER BY available_at LIMIT 1`;
  while ((await db.query(isUnblocked)).length > 0) await setTimeout(50);
  const seconds = (performance.now() - startedAt) / 1000;
  await app.close();
  return seconds;
}

async function measure(db) {
  const times = {};
  const note = (label, seconds) => (times[label] ??= []).push(seconds);
  const dropTable = () => db.query(`DROP TABLE IF EXISTS ${TABLE}`);
  // The first round warms up.
  await workOff(db, true, LAYOUTS['keys in turn']);
  for (let round = 0; round < ROUNDS; round++) {
    await dropTable();
    note('unordered', await workOff(db, false, LAYOUTS['keys in turn']));
    for (const [layout, hookAt] of Object.entries(LAYOUTS)) {
      await dropTable();
      note(layout, await workOff(db, true, hookAt));
    }
  }
  await dropTable();
  const blocking = await blockRows(db);
  // With statistics, the planner knows that one key has most of the rows.
  await db.query(`ANALYZE ${db.options.type === 'postgres' ? '' : 'TABLE'} ${TABLE}`);
  for (let round = 0; round < ROUNDS; round++) {
    note('beside', await workOff(db, true, LAYOUTS['keys in turn']));
  }

  const median = (label) => quantile(times[label], 0.5);
  const against = (label, base) =>
    `${median(label).toFixed(2)} s, ${(median(label) / median(base)).toFixed(2)} x ${base}`;
  return {
    unordered: `${median('unordered').toFixed(2)} s`,
    'ordered, keys in turn': against('keys in turn', 'unordered'),
    'ordered, key by key': against('key by key', 'unordered'),
    [`keys in turn, beside ${BLOCKED} blocked rows`]: against('beside', 'keys in turn'),
    'to block those rows, once': `${blocking.toFixed(2)} s`,
  };
}

/** With SHARED_PORTS, as the integration tests have it, it uses a server that is already running. */
async function withDatabase(dialect, work) {
  const { start, ...login } = SERVERS[dialect];
  const port = JSON.parse(process.env.SHARED_PORTS ?? '{}')[dialect];
  const server = port ? { port, dispose() {} } : await start({ fsync: true });
  const options = { ...login, host: servers.HOST, port: server.port };
  const database = `bench_${randomUUID().replaceAll('-', '')}`;
  const [admin, db] = [new DataSource(options), new DataSource({ ...options, database })];
  try {
    await admin.initialize();
    await admin.query(`CREATE DATABASE ${database}`);
    return await work(await db.initialize());
  } finally {
    if (db.isInitialized) await db.destroy();
    if (admin.isInitialized) {
      await admin.query(`DROP DATABASE IF EXISTS ${database}`);
      await admin.destroy();
    }
    await server.dispose();
  }
}

const table = {};
for (const dialect of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SERVERS)) {
  for (const [label, figure] of Object.entries(await withDatabase(dialect, measure))) {
    (table[label] ??= {})[dialect] = figure;
  }
}
console.log(
  `Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, ` +
    `${JOBS} jobs over ${KEYS} keys, medians of ${ROUNDS}`,
);
console.table(table);
