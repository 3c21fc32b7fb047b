// An app of its own on the built package. It notes each job that it has done in the file DONE.
import 'reflect-metadata';
import { appendFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';

class Ping {}

class Work {
  async handle({ id }) {
    await setTimeout(5);
    // So that a test can kill this worker while it is sure to hold unfinished jobs.
    if (id >= Number(process.env.HANG_FROM)) {
      console.log('hanging');
      await new Promise(() => {});
    }
    appendFileSync(process.env.DONE, `${id}\n`);
  }
}
HookAction(Ping, { name: 'work', defer: true })(Work);

class WorkerModule {}
const queue = HooksBullMqModule.forRoot({
  connection: { url: process.env.REDIS_URL },
  workerOptions: { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 5 },
});
Module({ imports: [queue], providers: [Work] })(WorkerModule);

const app = await NestFactory.createApplicationContext(WorkerModule, { logger: ['error'] });
// No `process.exit`: the process must end because nothing is left open.
process.once('SIGTERM', () => void app.close());
console.log('ready');
