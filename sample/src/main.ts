import { Logger } from '@nestjs/common';
import { createApp } from './create-app.js';

async function main(): Promise<void> {
  const app = await createApp({
    dataDir: process.env.DATA_DIR ?? 'sample/data',
    redisUrl: process.env.REDIS_URL,
  });
  // With these, a SIGTERM waits for the deferred actions.
  app.enableShutdownHooks();
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1');
  Logger.log(`Listening on ${await app.getUrl()}`, 'Blog');
}

void main();
