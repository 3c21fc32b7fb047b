// A worker of its own for a debounced action. It notes each start and end in the file EVENTS.
import 'reflect-metadata';
import { appendFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';

class Edit {}

class Reindex {
  async handle({ key, version }) {
    appendFileSync(process.env.EVENTS, `${key} start ${version}\n`);
    if (version === Number(process.env.HANG_AT)) {
      console.log('hanging');
      await new Promise(() => {});
    }
    await setTimeout(30);
    appendFileSync(process.env.EVENTS, `${key} end ${version}\n`);
  }
}
HookAction(Edit, { name: 'reindex', defer: true, debounce: { key: ({ key }) => key } })(Reindex);

class WorkerModule {}
const queue = HooksBullMqModule.forRoot({
  connection: { url: process.env.REDIS_URL },
  workerOptions: { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 5 },
});
Module({ imports: [queue], providers: [Reindex] })(WorkerModule);

const app = await NestFactory.createApplicationContext(WorkerModule, { logger: ['error'] });
process.once('SIGTERM', () => void app.close());
console.log('ready');
