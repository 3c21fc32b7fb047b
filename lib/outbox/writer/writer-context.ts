import type { QueuedJob } from '../../jobs/job-queue.js';
import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { Database } from '../table/database.js';
import type { Reservation } from '../table/new-rows.js';
import type { SetUp } from '../table/set-up.js';
import type { Transitions } from '../table/transitions.js';

export interface WriterContext {
  readonly database: Database;
  readonly setUp: SetUp;
  readonly transitions: Transitions;
  readonly logger: HooksLogger;
  readonly appId: string;
  /** Milliseconds until a job's row is due. */
  waitOf(this: void, job: QueuedJob): number;
  /** Asks the relay to claim these jobs as they are inserted. */
  reserve(jobs: readonly QueuedJob[]): Reservation | undefined;
  /** Told of rows that will be committed unless their transaction fails, or are known to be. */
  onWritten(jobs: readonly QueuedJob[], known?: { readonly isCommitted: boolean }): void;
  onMissingTable(): void;
}
