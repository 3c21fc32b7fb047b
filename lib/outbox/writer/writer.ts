import type { QueuedJob, StoredJobs } from '../../jobs/job-queue.js';
import type { DeferredActions } from '../../runner/deps.js';
import { ForeignWriter } from './foreign/foreign-writer.js';
import type { WriterContext } from './writer-context.js';

/** Turns jobs into rows. */
export class Writer {
  private readonly foreign: ForeignWriter;

  constructor(context: WriterContext) {
    this.foreign = new ForeignWriter(context);
  }

  checkAhead(run: DeferredActions): Promise<void> {
    return this.foreign.checkAhead(run);
  }

  isInTransaction(run: DeferredActions): Promise<boolean> {
    return this.foreign.isInTransaction(run);
  }

  write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs> {
    return this.foreign.write(jobs, run);
  }
}
