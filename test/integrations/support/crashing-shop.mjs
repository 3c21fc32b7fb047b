// A shop on the built package, which the crash test kills. It makes the saves FIRST to LAST, each
// at most once over all its lives, and notes in files what it has begun and what it has mailed.
import 'reflect-metadata';
import { appendFileSync, readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { HookAction, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { requireSide } from './side-install.mjs';

const { TransactionalAdapterTypeOrm } = requireSide('@nestjs-cls/transactional-adapter-typeorm');
const { DataSource } = requireSide('typeorm');

const { BEGUN, MAILED, FIRST, LAST, DATABASE_URL, REDIS_URL, QUEUE } = process.env;
const DECLINED = new Error('declined');

class OrderPlacedHook {
  constructor(id) {
    this.id = id;
  }
}

class Mail {
  async handle({ id }) {
    await setTimeout(2);
    appendFileSync(MAILED, `${id}\n`);
  }
}
HookAction(OrderPlacedHook, { name: 'mail', defer: true })(Mail);

const dataSource = await new DataSource({ type: 'postgres', url: DATABASE_URL }).initialize();
class DatabaseModule {}
const provider = { provide: DataSource, useValue: dataSource };
Module({ providers: [provider], exports: [DataSource] })(DatabaseModule);

const adapter = withHooks(new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource }));
const imports = [
  ClsModule.forRoot({
    global: true,
    plugins: [new ClsPluginTransactional({ imports: [DatabaseModule], adapter })],
  }),
  HooksOutboxModule.forRootAsync({
    inject: [TransactionHost],
    useFactory: (host) => ({
      dialect: 'postgres',
      query: (sql, params) => host.tx.query(sql, params),
      pollInterval: 200,
      lease: 3000,
    }),
  }),
];
if (REDIS_URL) {
  const workerOptions = { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 20 };
  imports.push(
    HooksBullMqModule.forRoot({ connection: { url: REDIS_URL }, queueName: QUEUE, workerOptions }),
  );
}

class ShopModule {}
Module({ imports, providers: [Mail] })(ShopModule);
const app = await NestFactory.createApplicationContext(ShopModule, { logger: ['error', 'warn'] });
const [hooks, host] = [app.get(HooksService), app.get(TransactionHost)];

console.log('started');
let next = Number(FIRST) + readFileSync(BEGUN, 'utf8').length;

async function keepSaving() {
  while (next <= Number(LAST)) {
    const id = next++;
    appendFileSync(BEGUN, '.');
    try {
      await host.withTransaction(async () => {
        await host.tx.query('INSERT INTO orders (id) VALUES ($1)', [id]);
        await hooks.runHook(new OrderPlacedHook(id));
        await setTimeout(5);
        if (id % 10 === 0) throw DECLINED;
      });
    } catch (error) {
      // So that an outage does not use up the saves that are left.
      if (error !== DECLINED) await setTimeout(500);
    }
  }
}

// The outbox's timers need not keep a process alive, and this one has rows to take over.
setInterval(() => {}, 60_000);
await Promise.all(Array.from({ length: 4 }, keepSaving));
console.log('all saves made');
