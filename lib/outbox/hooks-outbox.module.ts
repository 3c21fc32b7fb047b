import { Global, Module, type DynamicModule } from '@nestjs/common';
import { HooksModule } from '../hooks.module.js';
import { JOB_OUTBOX, type OutboxFactory } from '../jobs/job-queue.js';
import { RootModule } from '../nest/root-module.js';
import { handWrittenDriver } from '../orms/hand-written.js';
import { invalidOption } from '../support/check-options.js';
import { ignore } from '../support/eventual.js';
import { OUTBOX_DRIVER, type OutboxDriver } from '../transactions/database.js';
import { attachedDriver } from '../transactions/driver.js';
import { HooksOutbox } from './hooks-outbox.js';
import {
  OUTBOX_RULES,
  type HooksOutboxAsyncOptions,
  type HooksOutboxOptions,
} from './hooks-outbox.options.js';
import { SqlOutbox } from './sql-outbox.js';
import { Database } from './table/database.js';
import { SetUp } from './table/set-up.js';

const OUTBOX_OPTIONS = Symbol('OUTBOX_OPTIONS');
const OUTBOX_DATABASE = Symbol('OUTBOX_DATABASE');

function createDatabase(options: HooksOutboxOptions | undefined): Database {
  if (options) return new Database(options);
  throw invalidOption(
    '`HooksOutboxModule`',
    'it has no database. Import it once, as `HooksOutboxModule.forRoot({ dialect, query })`.',
  );
}

async function createOutbox(database: Database, provider: HooksOutbox): Promise<OutboxFactory> {
  const setUp = new SetUp(database);
  // Tried now, when no transaction is open. It has to succeed only by the time that the app starts.
  await setUp.checkBriefly().catch(ignore);
  return (deps) => {
    const outbox = new SqlOutbox(database, setUp, deps);
    provider.onChange = () => outbox.wake();
    return outbox;
  };
}

function driverOf(database: Database): OutboxDriver {
  const { options } = database;
  return (fallback) => {
    const ofAdapter = attachedDriver(options);
    const transaction = options.transaction ?? (ofAdapter ? undefined : fallback);
    if (!transaction) return ofAdapter;
    return handWrittenDriver({ ...options, transaction }, async () => database.isSerial());
  };
}

/** Stores jobs in the caller's transaction, so that they run only if it commits, and then at least once. */
@Global()
@Module({
  imports: [HooksModule],
  providers: [
    {
      provide: OUTBOX_DATABASE,
      inject: [{ token: OUTBOX_OPTIONS, optional: true }],
      useFactory: createDatabase,
    },
    {
      provide: HooksOutbox,
      inject: [OUTBOX_DATABASE],
      useFactory: (database: Database) => new HooksOutbox(database),
    },
    { provide: OUTBOX_DRIVER, inject: [OUTBOX_DATABASE], useFactory: driverOf },
    { provide: JOB_OUTBOX, inject: [OUTBOX_DATABASE, HooksOutbox], useFactory: createOutbox },
  ],
  exports: [HooksOutbox],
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
