import { randomUUID } from 'node:crypto';
import type { Outbox, OutboxDeps, QueuedJob, StoredJobs } from '../jobs/job-queue.js';
import { HooksLogger } from '../nest/hooks.logger.js';
import type { DeferredActions } from '../runner/deps.js';
import type { Eventual } from '../support/eventual.js';
import { Draining } from './relay/draining.js';
import { Relay } from './relay/relay.js';
import type { Database } from './table/database.js';
import { Queries } from './table/queries.js';
import type { SetUp } from './table/set-up.js';
import { Transitions } from './table/transitions.js';
import { Writer } from './writer/writer.js';

/** The outbox of one app: its writer and its relay, which share only the table and a few hints. */
export class SqlOutbox implements Outbox {
  private readonly writer: Writer;
  /** Both are absent with `relay: false`. */
  private readonly relay: Relay | undefined;
  private readonly draining: Draining | undefined;

  constructor(
    private readonly database: Database,
    private readonly setUp: SetUp,
    private readonly deps: OutboxDeps,
  ) {
    const { pollInterval = 1000, lease: leaseMs = 30_000, relay = true } = database.options;
    const transitions = new Transitions(database);
    const shared = { database, setUp, transitions, logger: new HooksLogger(), appId: randomUUID() };
    if (relay) {
      const context = { ...shared, queries: new Queries(database), pollInterval, leaseMs };
      this.relay = new Relay(context, deps);
      this.draining = new Draining(context, this.relay, deps.worker.active);
    }
    this.writer = new Writer({
      ...shared,
      waitOf: (job) => this.waitOf(job),
      onWritten: (jobs) => this.announce(jobs),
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
    this.relay?.start();
  }

  /** Has the relay look for due rows now. */
  wake(): void {
    this.relay?.loop.pollWithin(0);
  }

  async drain(): Promise<void> {
    await this.draining?.drain();
  }

  async windDown(): Promise<boolean> {
    return this.draining?.windDown() ?? false;
  }

  stopClaiming(): void {
    this.relay?.stopClaiming();
  }

  close(): void {
    this.relay?.close();
  }

  /** A durable back end does the waiting itself, so its rows are due at once. */
  private waitOf({ dueAt = 0, debounce }: QueuedJob): number {
    return this.deps.backend ? 0 : Math.max(0, dueAt - Date.now(), debounce?.wait ?? 0);
  }

  private announce(jobs: readonly QueuedJob[]): void {
    if (!this.relay || !this.draining) return;
    this.draining.noteWrite();
    for (const job of jobs) this.relay.announce(job, this.waitOf(job));
  }
}
