import { randomUUID } from 'node:crypto';
import type { Outbox, OutboxDeps, QueuedJob, ShutdownTime, StoredJobs } from '../jobs/job-queue.js';
import { HooksLogger } from '../nest/hooks.logger.js';
import type { DeferredActions } from '../runner/deps.js';
import type { Eventual } from '../support/eventual.js';
import { createRelay, type RelayParts } from './relay/create-relay.js';
import type { Database } from './table/database.js';
import type { SetUp } from './table/set-up.js';
import { checkTableVersion } from './table/table-version.js';
import { Transitions } from './table/transitions.js';
import { Writer } from './writer/writer.js';

/** The outbox of one app: its writer and its relay, which share only the table and a few hints. */
export class SqlOutbox implements Outbox {
  private readonly writer: Writer;
  /** Absent with `relay: false`. */
  private readonly relaying: RelayParts | undefined;
  private readonly logger = new HooksLogger();

  constructor(
    private readonly database: Database,
    private readonly setUp: SetUp,
    private readonly deps: OutboxDeps,
  ) {
    const transitions = new Transitions(database);
    const shared = { database, setUp, transitions, logger: this.logger, appId: randomUUID() };
    if (database.options.relay !== false) this.relaying = createRelay(shared, deps);
    this.writer = new Writer({
      ...shared,
      waitOf: (job) => this.waitOf(job),
      reserve: (jobs) => this.relaying?.relay.reserve(jobs),
      onWritten: (jobs, known) => this.announce(jobs, known?.isCommitted ?? false),
      onMissingTable: () => this.wake(),
    });
  }

  checkAhead(run: DeferredActions): Eventual<void> {
    if (this.database.options.requireTransaction) return this.writer.checkAhead(run);
  }

  async expectsCommit(run: DeferredActions): Promise<boolean> {
    return this.database.options.requireTransaction === true || this.writer.isInTransaction(run);
  }

  write(jobs: readonly QueuedJob[], run: DeferredActions): Promise<StoredJobs> {
    return this.writer.write(jobs, run);
  }

  /** Checks the table again, since the app may have reset its database while it was starting. */
  async start(): Promise<void> {
    const { setUp } = this;
    await (setUp.isDone ? setUp.checkBriefly() : setUp.check());
    checkTableVersion(this.database, this.deps.deferredActions(), this.logger);
    this.relaying?.relay.start();
  }

  /** Has the relay look for due rows now. */
  wake(): void {
    this.relaying?.relay.pollNow();
  }

  async drain(): Promise<void> {
    await this.relaying?.drain.run();
  }

  async windDown(time: ShutdownTime): Promise<boolean> {
    this.relaying?.drain.cancel();
    return this.relaying?.shutdown.step(time) ?? false;
  }

  stopClaiming(): void {
    this.relaying?.relay.stopClaiming();
  }

  close(): void {
    this.relaying?.relay.close();
  }

  /** A durable back end does the waiting itself, so the rows that go there are due at once. */
  private waitOf({ dueAt = 0, debounce, ordered, transactional }: QueuedJob): number {
    const isForwarded = this.deps.backend !== undefined && !ordered && !transactional;
    return isForwarded ? 0 : Math.max(0, dueAt - Date.now(), debounce?.wait ?? 0);
  }

  private announce(jobs: readonly QueuedJob[], isCommitted: boolean): void {
    if (!this.relaying) return;
    const { relay, own } = this.relaying;
    own.noteWrite();
    for (const job of jobs) relay.announce(job, this.waitOf(job), isCommitted);
  }
}
