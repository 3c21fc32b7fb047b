import {
  Controller,
  Get,
  Injectable,
  ServiceUnavailableException,
  type OnModuleInit,
} from '@nestjs/common';
import { metrics } from '@opentelemetry/api';
import { HookAction, HookContext } from 'nest-hooks';
import { fromTypeOrm, HooksOutbox, HooksOutboxModule } from 'nest-hooks/outbox';
import { DataSource } from 'typeorm';
import { OrderPlacedHook } from '../support/shop';

@HookAction(OrderPlacedHook, { name: 'award-points', defer: true, retry: { attempts: 5 } })
export class AwardPoints {
  constructor(private readonly dataSource: DataSource) {}

  handle({ id }: OrderPlacedHook, { jobId }: HookContext) {
    return this.dataSource.transaction(async (manager) => {
      // CREATE TABLE done_jobs (job_id TEXT PRIMARY KEY)
      const inserted = await manager.query(
        'INSERT INTO done_jobs VALUES ($1) ON CONFLICT DO NOTHING RETURNING job_id',
        [jobId],
      );
      if (inserted.length === 0) return;
      await manager.query('INSERT INTO points (order_id) VALUES ($1)', [id]);
    });
  }
}

@Controller('health')
export class OutboxHealthController {
  constructor(private readonly outbox: HooksOutbox) {}

  @Get('outbox')
  async check() {
    const stats = await this.outbox.stats();
    if (stats.lagMs > 60_000) throw new ServiceUnavailableException(stats);
    return stats;
  }
}

@Injectable()
export class OutboxMetrics implements OnModuleInit {
  constructor(private readonly outbox: HooksOutbox) {}

  onModuleInit() {
    metrics
      .getMeter('shop')
      .createObservableGauge('outbox.lag', { unit: 'ms' })
      .addCallback(async (gauge) => gauge.observe((await this.outbox.stats()).lagMs));
  }
}

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [DataSource],
    useFactory: (dataSource: DataSource) => ({
      ...fromTypeOrm(dataSource),
      relay: process.env.ROLE === 'worker',
      pollInterval: 250,
    }),
  });
