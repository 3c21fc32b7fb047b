import { Controller, Get } from '@nestjs/common';
import {
  HealthCheckService,
  HealthIndicatorService,
  type HealthCheckResult,
} from '@nestjs/terminus';
import { HooksBullMqQueues } from 'nest-hooks/bullmq';

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
    private readonly queues: HooksBullMqQueues,
  ) {}

  @Get()
  check(): Promise<HealthCheckResult> {
    return this.health.check(
      this.queues.all().map(
        (queue) => () =>
          this.indicators
            .check(queue.name)
            .attempt(() => queue.getJobCounts('waiting', 'failed'))
            .withSuccessData((counts) => counts)
            // While Redis is down, a command waits for it.
            .withTimeout(1000),
      ),
    );
  }
}
