// What deferring costs, each as a ratio in one run. It starts a Redis of its own on loopback.
// `jobs.mjs queue` or `jobs.mjs payload` runs one half. `ROUNDS=15` gives a steadier median.
import 'reflect-metadata';
import { spawn } from 'node:child_process';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Queue, Worker } from 'bullmq';
import { HooksModule, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { freePort } from '../integrations/support/servers.js';

const JOBS = 5000;
const CONCURRENCY = 10;
const ROUNDS = Number(process.env.ROUNDS ?? 7);
const LIMIT = 120_000;

class Saved {
  constructor(value) {
    this.value = value;
  }
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

function within(promise, what) {
  let timer;
  const late = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${what} took more than ${LIMIT} ms.`)), LIMIT);
  });
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

async function startRedis() {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', `${port}`, '--save', ''];
  const server = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  process.once('exit', () => server.kill());
  process.once('SIGTERM', () => process.exit(1));
  const ready = new Promise((resolve, reject) => {
    server.stdout.on('data', (data) => String(data).includes('Ready to accept') && resolve());
    server.once('error', reject).once('exit', () => reject(new Error('redis-server has ended.')));
  });
  await within(ready, 'Starting Redis');
  return { connection: { host: '127.0.0.1', port }, stop: () => server.kill() };
}

async function startApp(imports, handle) {
  class App {}
  Module({ imports })(App);
  const app = await NestFactory.createApplicationContext(App, { logger: ['error', 'warn'] });
  const hooks = app.get(HooksService);
  hooks.on(Saved, handle, { name: 'work', defer: true });
  return { app, hooks };
}

/** Takes turns, so that a busy moment slows both. The first round warms up. */
async function compare(ours, baseline) {
  const rounds = [];
  for (let round = 0; round <= ROUNDS; round++) rounds.push([await ours(), await baseline()]);
  rounds.shift();
  const ratios = rounds.map(([a, b]) => a / b);
  return {
    'nest-hooks, ms': Number(median(rounds.map(([ms]) => ms)).toFixed(1)),
    'baseline, ms': Number(median(rounds.map(([, ms]) => ms)).toFixed(1)),
    ratio: Number(median(ratios).toFixed(2)),
    range: `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
  };
}

/** So that the bare queue carries the same data. */
function storedForm(value) {
  return { version: 1, action: 'work', hook: 'Saved', payload: { json: { value } } };
}

/**
 * From the first hand-off until the last job has run. A forced collection gives each round an empty
 * heap, but V8 then also drops the code that it has optimised for short-lived objects.
 */
async function endToEnd(connection, { collects }) {
  let left = 0;
  let onDone;
  const handle = () => void (--left === 0 && onDone());
  const timed = (add) => async () => {
    left = JOBS;
    if (collects) globalThis.gc();
    const done = new Promise((resolve) => (onDone = resolve));
    const startedAt = performance.now();
    await within(
      Promise.all([...Array.from({ length: JOBS }, (_, id) => add(id)), done]),
      `${JOBS} jobs`,
    );
    return performance.now() - startedAt;
  };

  const root = HooksBullMqModule.forRoot({ connection, concurrency: CONCURRENCY });
  const { app, hooks } = await startApp([root], handle);
  const queue = new Queue('bare', { connection, defaultJobOptions: { removeOnComplete: true } });
  const worker = new Worker('bare', async () => handle(), { connection, concurrency: CONCURRENCY });
  const row = await compare(
    timed((id) => hooks.runHook(new Saved({ id, title: 'Hello' }))),
    timed((id) => queue.add('work', storedForm({ id, title: 'Hello' }))),
  );
  await Promise.all([app.close(), worker.close(), queue.close()]);
  return row;
}

/** The caller's time until the in-process queue has the job. */
async function handOff(value) {
  const root = HooksModule.forRoot({ defer: { maxPayloadBytes: Infinity } });
  const { app, hooks } = await startApp([root], () => {});
  const timed = (work) => async () => {
    await hooks.drain();
    globalThis.gc();
    const startedAt = performance.now();
    await work();
    return performance.now() - startedAt;
  };
  const row = await compare(
    timed(() => hooks.runHook(new Saved(value))),
    timed(() => JSON.stringify(new Saved(value))),
  );
  await app.close();
  return row;
}

const rows = (length) =>
  Array.from({ length }, (_, id) => ({ id, title: `Row ${id}`, at: new Date(id * 1000) }));
const numbers = (length) => Array.from({ length }, (_, index) => index);

const [half] = process.argv.slice(2);
if (half !== 'payload') {
  const { connection, stop } = await startRedis();
  console.log(`${JOBS} small jobs end to end, against a bare BullMQ queue and worker`);
  console.table({
    'handed off at once, after a full collection': await endToEnd(connection, { collects: true }),
    'handed off at once, in a warm process': await endToEnd(connection, { collects: false }),
  });
  stop();
}
if (half !== 'queue') {
  console.log('One hand-off, against JSON.stringify');
  console.table({
    '5,000 rows with a date': await handOff(rows(5000)),
    '50,000 rows with a date': await handOff(rows(50_000)),
    '400,000 numbers': await handOff(numbers(400_000)),
    '4,000,000 numbers': await handOff(numbers(4_000_000)),
  });
}
