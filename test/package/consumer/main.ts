import { deepStrictEqual } from 'node:assert';
import { NestFactory } from '@nestjs/core';
import { TestHookContext } from 'nest-hooks/testing';
import { AppModule, PriceHook, Shop, TaxAction } from './app.js';

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  const shop = app.get(Shop);
  deepStrictEqual(await shop.price(100), 120);

  const context = new TestHookContext();
  await app.get(TaxAction).handle(new PriceHook(1), context);
  await app.close();
  deepStrictEqual([shop.sold, context.stopped], [[120], true]);
  console.log('ok');
}

void main();
