import { Module, type DynamicModule } from '@nestjs/common';
import { JOB_BACKEND, type JobBackend } from '../jobs/job-queue.js';
import { HooksModule } from '../hooks.module.js';
import { RootModule } from '../nest/root-module.js';
import { createBullMqBackend } from './bullmq-queue.js';
import { refusal } from './check-connection.js';
import {
  BULLMQ_RULES,
  type HooksBullMqAsyncOptions,
  type HooksBullMqOptions,
} from './hooks-bullmq.options.js';

const BULLMQ_OPTIONS = Symbol('BULLMQ_OPTIONS');

function createBackend(options: HooksBullMqOptions | undefined): Promise<JobBackend> {
  if (options) return createBullMqBackend(options);
  throw refusal(
    'it has no connection. Import it once, as `HooksBullMqModule.forRoot({ connection })`.',
  );
}

/** Moves the app's deferred actions to BullMQ, where they outlive the process. */
@Module({
  imports: [HooksModule],
  providers: [
    {
      provide: JOB_BACKEND,
      inject: [{ token: BULLMQ_OPTIONS, optional: true }],
      useFactory: createBackend,
    },
  ],
})
export class HooksBullMqModule {
  /** Call it once, in the root module. */
  static forRoot(options: HooksBullMqOptions): DynamicModule {
    return root.forRoot(options);
  }

  /** Like `forRoot`, with options that come from other providers. */
  static forRootAsync(options: HooksBullMqAsyncOptions): DynamicModule {
    return root.forRootAsync(options);
  }
}

const root = new RootModule(
  HooksBullMqModule,
  BULLMQ_OPTIONS,
  'createHooksBullMqOptions',
  BULLMQ_RULES,
);
