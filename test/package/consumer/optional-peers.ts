import { deepStrictEqual } from 'node:assert';
import { Test } from '@nestjs/testing';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOtelModule } from 'nest-hooks/otel';
import { AppModule, Shop } from './app.js';

async function main(): Promise<void> {
  // Nothing connects before the app starts or an action is deferred.
  const queue = HooksBullMqModule.forRoot({ connection: { path: 'unused.sock' } });
  const app = await Test.createTestingModule({
    imports: [AppModule, HooksOtelModule, queue],
  }).compile();
  deepStrictEqual(app.get(Shop).hooks.describe().length, 1);
  console.log('ok');
}

void main();
