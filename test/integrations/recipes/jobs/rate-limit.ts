import { Injectable, type OnModuleInit } from '@nestjs/common';
import { HooksBullMqQueues } from 'nest-hooks/bullmq';

@Injectable()
export class PartnerRateLimit implements OnModuleInit {
  constructor(private readonly queues: HooksBullMqQueues) {}

  async onModuleInit() {
    // Ten jobs a minute for the actions with `queue: 'partner'`, across all apps.
    await this.queues.get('partner').setGlobalRateLimit(10, 60_000);
  }
}
