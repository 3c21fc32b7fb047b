import { Global, Module, type DynamicModule } from '@nestjs/common';
import { JOB_BACKEND, type JobBackend } from '../jobs/job-queue.js';
import { HooksModule } from '../hooks.module.js';
import { HOOKS_OPTIONS, type HooksModuleOptions } from '../nest/hooks.options.js';
import { RootModule } from '../nest/root-module.js';
import { BullMqBackend } from './bullmq-backend.js';
import { invalidSetup } from './connection/check-connection.js';
import { DeclaredQueues } from './queues/declared-queues.js';
import {
  BULLMQ_RULES,
  type HooksBullMqAsyncOptions,
  type HooksBullMqOptions,
} from './hooks-bullmq.options.js';
import { HooksBullMqQueues } from './hooks-bullmq.queues.js';

const BULLMQ_OPTIONS = Symbol('BULLMQ_OPTIONS');

function createBackend(options: HooksBullMqOptions | undefined): Promise<BullMqBackend> | null {
  if (options?.enabled === false) return null;
  if (options?.connection) return BullMqBackend.create(options);
  throw invalidSetup(
    options
      ? 'it has no `connection`. Pass one, or `enabled: false`.'
      : 'it has no connection. Import it once, as `HooksBullMqModule.forRoot({ connection })`.',
  );
}

/** Moves the app's deferred actions to BullMQ, where they outlive the process. */
@Global()
@Module({
  imports: [HooksModule],
  providers: [
    {
      provide: BullMqBackend,
      inject: [{ token: BULLMQ_OPTIONS, optional: true }],
      useFactory: createBackend,
    },
    {
      provide: JOB_BACKEND,
      inject: [BullMqBackend],
      useFactory: (backend: BullMqBackend | null): JobBackend | null =>
        backend && ((jobs, named) => backend.queueFor(jobs, named)),
    },
    {
      provide: HooksBullMqQueues,
      inject: [BullMqBackend, { token: HOOKS_OPTIONS, optional: true }],
      useFactory: (backend: BullMqBackend | null, options?: HooksModuleOptions) =>
        new DeclaredQueues(backend?.queues, Object.keys(options?.defer?.queues ?? {})),
    },
  ],
  exports: [HooksBullMqQueues],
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
