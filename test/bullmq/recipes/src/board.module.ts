import { createBullBoard } from '@bull-board/api';
import { BullMQAdapter } from '@bull-board/api/bullMQAdapter';
import { ExpressAdapter } from '@bull-board/express';
import { Module, type MiddlewareConsumer, type NestModule } from '@nestjs/common';
import { HooksBullMqQueues } from 'nest-hooks/bullmq';
import { AdminOnly } from './admin-only.middleware.js';

@Module({})
export class BoardModule implements NestModule {
  constructor(private readonly queues: HooksBullMqQueues) {}

  configure(consumer: MiddlewareConsumer): void {
    const serverAdapter = new ExpressAdapter().setBasePath('/admin/queues');
    const queues = this.queues.all().map((queue) => new BullMQAdapter(queue));
    createBullBoard({ queues, serverAdapter });
    // The board shows each job's contents, and Nest's guards do not cover it.
    consumer.apply(AdminOnly, serverAdapter.getRouter()).forRoutes('/admin/queues');
  }
}
