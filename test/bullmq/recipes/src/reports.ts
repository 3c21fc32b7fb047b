import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Controller, Param, Post, Query } from '@nestjs/common';
import { HookAction, HooksService } from 'nest-hooks';
import { FailedJobs } from './failed-jobs.service.js';

export class ReportRequested {
  constructor(readonly id: number) {}
}

/** It fails until its directory exists, which gives the recipes a job to retry. */
@HookAction(ReportRequested, { name: 'export-report', defer: true, queue: 'exports' })
export class ExportReport {
  async handle({ id }: ReportRequested): Promise<void> {
    await writeFile(join(process.env.REPORTS_DIR!, `${id}`), process.env.ROLE ?? 'web');
  }
}

@Controller('reports')
export class ReportsController {
  constructor(
    private readonly hooks: HooksService,
    private readonly failed: FailedJobs,
  ) {}

  @Post('retries')
  retry(@Query('action') action?: string): Promise<void> {
    return action ? this.failed.retry(action) : this.failed.retryAll();
  }

  @Post(':id')
  async request(@Param('id') id: string): Promise<void> {
    await this.hooks.runHook(new ReportRequested(Number(id)));
  }
}
