// A shop on the built package, which the crash test kills. It makes the saves FIRST to LAST, each
// at most once over all its lives, and notes in files what it has begun and what its jobs have done.
import 'reflect-metadata';
import { appendFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { fromTypeOrm, HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { requireSide } from './side-install.mjs';

const { TransactionalAdapterTypeOrm } = requireSide('@nestjs-cls/transactional-adapter-typeorm');
const { DataSource } = requireSide('typeorm');

const { FOLDER, BEGUN, FIRST, LAST, DATABASE_URL, REDIS_URL, QUEUE } = process.env;
const DECLINED = new Error('declined');
const CUSTOMERS = 40;
const LEASE = 2000;

class OrderPlacedHook {
  constructor(id) {
    this.id = id;
  }
}

/** `step` counts the customer's committed orders. */
class CustomerChangedHook {
  constructor(customer, step) {
    this.customer = customer;
    this.step = step;
  }
}

class CreditedHook {}

function note(file, line) {
  appendFileSync(join(FOLDER, file), `${line}\n`);
}

function hasHappened(event) {
  return readFileSync(join(FOLDER, 'events'), 'utf8').includes(event);
}

class Mail {
  async handle({ id }) {
    await setTimeout(2);
    note('mailed', id);
  }
}
HookAction(OrderPlacedHook, { name: 'mail', defer: true })(Mail);

const retry = { attempts: 20, delay: 50, factor: 1 };

class Webhook {
  async handle({ customer, step }, { attempt }) {
    // Without `ordered`, the customer's next job would pass this one.
    if (step % 7 === 0 && attempt === 1) throw DECLINED;
    note('sent', `${customer} ${step}`);
    await setTimeout(2);
  }
}
const ordered = { key: ({ customer }) => String(customer) };
HookAction(CustomerChangedHook, { name: 'webhook', defer: true, ordered, retry })(Webhook);

/** Random kills would hardly ever fall on the two moments at which a second effect is nearest. */
class Credit {
  async handle({ id }, { transaction }) {
    await transaction.query('INSERT INTO points (order_id) VALUES ($1)', [id]);
    if (id % 50 === 49 && !hasHappened('kill after a commit')) {
      await (await started).runHook(new CreditedHook());
    }
    if (id % 50 === 27 && !hasHappened('takeover')) pauseForTakeover(id);
  }
}
const transactional = { transactional: true, timeout: LEASE, retry };
HookAction(OrderPlacedHook, { name: 'credit', defer: true, ...transactional })(Credit);

class Die {
  handle() {
    note('events', 'kill after a commit');
    process.kill(process.pid, 'SIGKILL');
  }
}
HookAction(CreditedHook, { afterCommit: true })(Die);

/** Blocks the process, timers and all, until the test has seen the other shop credit the order. */
function pauseForTakeover(id) {
  const file = join(FOLDER, 'paused');
  try {
    writeFileSync(file, String(id), { flag: 'wx' });
  } catch (error) {
    // The other shop is paused already.
    if (error.code === 'EEXIST') return;
    throw error;
  }
  const cell = new Int32Array(new SharedArrayBuffer(4));
  while (existsSync(file)) Atomics.wait(cell, 0, 0, 20);
  note('events', 'takeover');
}

const dataSource = await new DataSource({
  type: 'postgres',
  url: DATABASE_URL,
  poolSize: 20,
}).initialize();
class DatabaseModule {}
const provider = { provide: DataSource, useValue: dataSource };
Module({ providers: [provider], exports: [DataSource] })(DatabaseModule);

const adapter = withHooks(new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource }));
const imports = [
  HooksModule.forRoot({ onError() {} }),
  ClsModule.forRoot({
    global: true,
    plugins: [new ClsPluginTransactional({ imports: [DatabaseModule], adapter })],
  }),
  HooksOutboxModule.forRootAsync({
    inject: [TransactionHost],
    useFactory: (host) => ({ ...fromTypeOrm(host), pollInterval: 200, lease: LEASE }),
  }),
];
if (REDIS_URL) {
  const workerOptions = { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 20 };
  imports.push(
    HooksBullMqModule.forRoot({ connection: { url: REDIS_URL }, queueName: QUEUE, workerOptions }),
  );
}

class ShopModule {}
Module({ imports, providers: [Mail, Webhook, Credit, Die] })(ShopModule);
const booting = NestFactory.createApplicationContext(ShopModule, { logger: ['error', 'warn'] });
const started = booting.then((app) => app.get(HooksService));
const [hooks, host] = [await started, (await booting).get(TransactionHost)];

console.log('started');
let next = Number(FIRST) + readFileSync(BEGUN, 'utf8').length;

async function save(id) {
  await host.tx.query('INSERT INTO orders (id) VALUES ($1)', [id]);
  await hooks.runHook(new OrderPlacedHook(id));
  await setTimeout(5);
  // The customer's lock puts the jobs of both shops in the order of their commits.
  const [{ step }] = await host.tx.query(
    `INSERT INTO customers (id, step) VALUES ($1, 1)
      ON CONFLICT (id) DO UPDATE SET step = customers.step + 1 RETURNING step`,
    [id % CUSTOMERS],
  );
  await hooks.runHook(new CustomerChangedHook(id % CUSTOMERS, step));
  if (id % 10 === 0) throw DECLINED;
}

async function keepSaving() {
  while (next <= Number(LAST)) {
    const id = next++;
    appendFileSync(BEGUN, '.');
    try {
      await (id % 3 === 0
        ? host.withTransaction(() => save(id))
        : hooks.transaction(() => save(id)));
    } catch (error) {
      // So that an outage does not use up the saves that are left.
      if (error !== DECLINED) await setTimeout(500);
    }
  }
}

// The outbox's timers need not keep a process alive, and this one has rows to take over.
setInterval(() => {}, 60_000);
await Promise.all(Array.from({ length: 4 }, keepSaving));
writeFileSync(`${BEGUN}.done`, '');
