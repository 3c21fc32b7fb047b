import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HooksBullMqModule } from 'nest-hooks/bullmq';

/** Boots an app with this one action, on the Redis at REDIS_URL. */
export async function startWorker(action) {
  class WorkerModule {}
  const usual = { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 5 };
  const { WORKER_OPTIONS } = process.env;
  const queue = HooksBullMqModule.forRoot({
    connection: { url: process.env.REDIS_URL },
    workerOptions: WORKER_OPTIONS ? JSON.parse(WORKER_OPTIONS) : usual,
  });
  Module({ imports: [queue], providers: [action] })(WorkerModule);

  const app = await NestFactory.createApplicationContext(WorkerModule, { logger: ['error'] });
  // No `process.exit`: the process must end because nothing is left open.
  process.once('SIGTERM', () => void app.close());
  console.log('ready');
}
