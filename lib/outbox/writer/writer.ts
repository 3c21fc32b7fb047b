import type { QueuedJob, StoredJobs } from '../../jobs/job-queue.js';
import type { DeferredActions } from '../../runner/deps.js';
import { ForeignWriter } from './foreign/foreign-writer.js';
import { OwnWriter } from './own-writer.js';
import type { WriterContext } from './writer-context.js';

/** Turns jobs into rows: in the transaction of `hooks.transaction`, or else in whatever the caller has. */
export class Writer {
  private readonly own: OwnWriter;
  private readonly foreign: ForeignWriter;

  constructor(context: WriterContext) {
    this.own = new OwnWriter(context);
    this.foreign = new ForeignWriter(context);
  }

  async checkAhead(run: DeferredActions): Promise<void> {
    if (!run.participant) await this.foreign.checkAhead(run);
  }

  async isInTransaction(run: DeferredActions): Promise<boolean> {
    return run.participant !== undefined || this.foreign.isInTransaction(run);
  }

  write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs> {
    const { participant } = run;
    return participant ? this.own.write(jobs, run, participant) : this.foreign.write(jobs, run);
  }
}
