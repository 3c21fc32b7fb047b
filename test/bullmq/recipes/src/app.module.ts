import { Module } from '@nestjs/common';
import { TerminusModule } from '@nestjs/terminus';
import { HooksModule } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { BoardModule } from './board.module.js';
import { FailedJobs } from './failed-jobs.service.js';
import { HealthController } from './health.controller.js';
import { ExportReport, ReportsController } from './reports.js';

@Module({
  imports: [
    HooksModule.forRoot({ defer: { queues: { exports: { concurrency: 2 } } } }),
    HooksBullMqModule.forRoot({
      enabled: Boolean(process.env.REDIS_URL),
      connection: { url: process.env.REDIS_URL },
      worker: process.env.ROLE === 'worker',
    }),
    BoardModule,
    TerminusModule,
  ],
  controllers: [HealthController, ReportsController],
  providers: [ExportReport, FailedJobs],
})
export class AppModule {}
