// What the outbox's benchmarks share.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksService } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';

export class OrderPlacedHook {
  constructor(id) {
    this.id = id;
    this.customer = 'ann@example.com';
    this.placedAt = new Date();
  }
}

export const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];

/** An app with an outbox, whose one deferred action calls `onJob`. */
export async function startShop(outboxOptions, onJob, imports = []) {
  class Mail {
    handle() {
      onJob();
    }
  }
  HookAction(OrderPlacedHook, { name: 'mail', defer: true })(Mail);
  class AppModule {}
  const outbox = HooksOutboxModule.forRoot(outboxOptions);
  Module({ imports: [outbox, ...imports], providers: [Mail] })(AppModule);
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  return { app, hooks: app.get(HooksService) };
}
