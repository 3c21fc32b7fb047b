import { NestFactory } from '@nestjs/core';
import { HooksService } from 'nest-hooks';
import { ScopedModule } from './scoped-app.js';

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(ScopedModule.register(0.9), {
    logger: ['error'],
  });
  console.log(JSON.stringify(app.get(HooksService).describe(), null, 2));
  await app.close();
}

void main();
