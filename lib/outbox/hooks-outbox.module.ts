import { Module, type DynamicModule } from '@nestjs/common';
import { HooksModule } from '../hooks.module.js';
import { JOB_OUTBOX, type OutboxFactory } from '../jobs/job-queue.js';
import { RootModule } from '../nest/root-module.js';
import { invalidOption } from '../support/check-options.js';
import { settlesWithin } from '../support/eventual.js';
import { Database } from './database.js';
import {
  OUTBOX_RULES,
  type HooksOutboxAsyncOptions,
  type HooksOutboxOptions,
} from './hooks-outbox.options.js';
import { SqlOutbox } from './sql-outbox.js';
import { TableSetUp } from './table-set-up.js';

const OUTBOX_OPTIONS = Symbol('OUTBOX_OPTIONS');

/** A client that connects only in `onModuleInit` may keep a query waiting until then. */
const EARLY_SET_UP_TIMEOUT = 1000;

async function createOutbox(options: HooksOutboxOptions | undefined): Promise<OutboxFactory> {
  if (!options) {
    throw invalidOption(
      '`HooksOutboxModule`',
      'it has no database. Import it once, as `HooksOutboxModule.forRoot({ dialect, query })`.',
    );
  }
  const database = new Database(options);
  const setUp = new TableSetUp(database, options.createTable ?? true);
  // Tried now, when no transaction is open. It has to succeed only by the time that the app starts.
  await settlesWithin(setUp.ensure(), EARLY_SET_UP_TIMEOUT);
  return (queue, worker) => new SqlOutbox(database, setUp, queue, worker, options);
}

/** Stores jobs in the caller's transaction, so that they exist if and only if it has committed. */
@Module({
  imports: [HooksModule],
  providers: [
    {
      provide: JOB_OUTBOX,
      inject: [{ token: OUTBOX_OPTIONS, optional: true }],
      useFactory: createOutbox,
    },
  ],
})
export class HooksOutboxModule {
  /** Call it once, in the root module. */
  static forRoot(options: HooksOutboxOptions): DynamicModule {
    return root.forRoot(options);
  }

  /** Like `forRoot`, with options that come from other providers. */
  static forRootAsync(options: HooksOutboxAsyncOptions): DynamicModule {
    return root.forRootAsync(options);
  }
}

const root = new RootModule(
  HooksOutboxModule,
  OUTBOX_OPTIONS,
  'createHooksOutboxOptions',
  OUTBOX_RULES,
);
