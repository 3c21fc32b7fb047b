import { AsyncResource } from 'node:async_hooks';
import type { JobQueue, Outbox, QueuedJob } from '../jobs/job-queue.js';
import type { JobWorker } from '../jobs/worker/job-worker.js';
import { HooksLogger } from '../nest/hooks.logger.js';
import { HooksError } from '../support/errors.js';
import { ignore, settlesWithin } from '../support/eventual.js';
import { nextTurn } from '../support/timers.js';
import type { Database } from './database.js';
import { DeadOwners } from './dead-owners.js';
import { destinationFor, type Destination } from './destination.js';
import type { HooksOutboxOptions } from './hooks-outbox.options.js';
import { OutboxTable } from './outbox-table.js';
import { OwnRows } from './own-rows.js';
import { RelayLoop, type NextPass } from './relay-loop.js';
import { Relay } from './relay.js';
import type { TableSetUp } from './table-set-up.js';

/** How long each phase of a shutdown waits for the database, in milliseconds. The rows are safe. */
const WIND_DOWN_TIMEOUT = 3000;
const REPEAT_FAULT_AFTER = 60_000;
const DRAIN_PAUSE = 25;
const DRAIN_PAUSES_IN_TRANSACTION = 160;

/** The outbox of one app: it writes rows, and decides when the relay has to look at which. */
export class SqlOutbox implements Outbox {
  private readonly logger = new HooksLogger();
  private readonly table: OutboxTable;
  private readonly rows: OwnRows;
  private readonly destination: Destination;
  private readonly relay: Relay;
  private readonly loop: RelayLoop;
  private phase: 'built' | 'started' | 'stopping' = 'built';
  /** What the last pass came to. */
  private status: 'idle' | 'sending' | 'waiting' | 'inTransaction' = 'idle';
  /** Released rows that have not shown yet, since a transaction that nobody announced is open. */
  private readonly expected = new Set<string>();
  private mustLook = false;
  private hasWritten = false;
  private faultLoggedAt: number | undefined;

  constructor(
    private readonly database: Database,
    private readonly setUp: TableSetUp,
    queue: JobQueue,
    private readonly worker: JobWorker,
    { pollInterval = 1000, lease = 30_000 }: HooksOutboxOptions,
  ) {
    // Each poll also renews the leases.
    const interval = Math.min(pollInterval, lease / 4);
    this.table = new OutboxTable(database, lease);
    this.rows = new OwnRows(database, this.table);
    this.destination = destinationFor(queue, worker, 2 * interval);
    this.loop = new RelayLoop(
      interval,
      (isPoll) => worker.detached(() => this.pass(isPoll)),
      () => this.phase === 'started' || !this.rows.isEmpty,
    );
    const deadOwners = new DeadOwners(1.5 * interval);
    const wake = (): void => void this.loop.wake();
    this.relay = new Relay(this.table, this.rows, deadOwners, this.destination, worker, wake);
  }

  async write(jobs: readonly QueuedJob[], transaction: unknown): ReturnType<Outbox['write']> {
    const { rows, table, worker } = this;
    const ids = jobs.map(({ id }) => id);
    const cancelLater = (): void => {
      for (const id of ids) rows.end(id, { kind: 'cancel' });
      void this.loop.wake();
    };
    await worker.detached(() => this.setUp.ensure());
    for (const id of ids) rows.held.add(id);
    this.hasWritten = true;
    this.loop.keepPolling();
    try {
      await table.insert(jobs, transaction);
    } catch (cause) {
      cancelLater();
      // The driver's message may quote the job, so it is not repeated where it gets logged.
      const message = 'The outbox could not store the job. See `cause`.';
      throw new HooksError('HOOKS_QUEUE_UNAVAILABLE', message, { cause });
    }
    return {
      release: () => {
        rows.released.push(...ids);
        this.hasWritten = true;
        this.loop.nudge();
      },
      // If the writer's transaction is still open, only it can see the rows. If not, the relay can.
      cancel: AsyncResource.bind(() =>
        table.cancel(ids, transaction).catch(ignore).then(cancelLater),
      ),
    };
  }

  async start(): Promise<void> {
    await this.worker.detached(() => this.setUp.renew());
    this.phase = 'started';
    this.mustLook = true;
    void this.loop.wake();
  }

  flush(): Promise<void> {
    this.mustLook = true;
    return this.loop.wake();
  }

  async drain(): Promise<void> {
    const { active } = this.worker;
    for (let inTransaction = 0; this.phase !== 'stopping';) {
      await active.whenEmpty();
      await this.flush();
      if (this.status === 'idle' && active.size + this.rows.ended.size === 0) return;
      inTransaction = this.status === 'inTransaction' ? inTransaction + 1 : 0;
      if (inTransaction > DRAIN_PAUSES_IN_TRANSACTION) {
        const cure = 'Call it after the commit.';
        return this.logger.once(
          'warn',
          `\`drain()\` gave up on an open SQLite transaction. ${cure}`,
        );
      }
      if (this.status === 'waiting' || this.status === 'inTransaction') {
        await new Promise((resolve) => setTimeout(resolve, DRAIN_PAUSE));
      }
    }
  }

  /** The database may be closed by a later phase, so it is asked only if there is a reason. */
  async windDown(): Promise<void> {
    this.phase = 'stopping';
    // A job that the shutdown has just ended takes a moment to say so.
    await nextTurn();
    // A pass that began before the shutdown may yet start jobs, which are to be waited for.
    await settlesWithin(this.loop.whenIdle(), WIND_DOWN_TIMEOUT);
    if (!this.hasWritten && this.rows.ended.size === 0) return;
    this.mustLook = this.hasWritten;
    this.hasWritten = false;
    await settlesWithin(
      this.loop.wake().then(() => this.loop.wake()),
      WIND_DOWN_TIMEOUT,
    );
  }

  close(): void {
    this.loop.close();
    this.relay.isClosed = true;
  }

  private async pass(isPoll: boolean): Promise<NextPass> {
    try {
      const next = await this.work(isPoll);
      if (isPoll && this.faultLoggedAt !== undefined) {
        this.faultLoggedAt = undefined;
        this.logger.log('The outbox relay works again.');
      }
      return next;
    } catch (error) {
      this.status = 'waiting';
      if (performance.now() - (this.faultLoggedAt ?? -Infinity) >= REPEAT_FAULT_AFTER) {
        this.faultLoggedAt = performance.now();
        this.logger.error('The outbox relay has failed, and will try again', error);
      }
      return 'idle';
    }
  }

  private async work(isPoll: boolean): Promise<NextPass> {
    const { rows, expected, destination } = this;
    const isStopping = this.phase === 'stopping';
    this.mustLook ||= !isStopping && (isPoll || this.status !== 'idle' || expected.size > 0);
    // Only the rows that were released ahead of this check are known not to be in that transaction.
    const released = rows.released.length;
    if (await this.database.isInTransaction()) {
      this.status = 'inTransaction';
      return 'soon';
    }
    if (isPoll) expected.clear();
    for (const id of rows.released.splice(0, released)) {
      rows.held.delete(id);
      expected.add(id);
      this.mustLook = true;
    }
    await rows.saveOutcomes();
    if (isPoll) await rows.renewLeases();
    if (!this.mustLook) return rows.ended.size > 0 ? 'soon' : 'idle';

    this.mustLook = false;
    const includeOthers = this.phase === 'started' && (isPoll || this.status !== 'idle');
    const { sent, hasMore } = await this.relay.sendBatch(includeOthers);
    for (const id of sent) expected.delete(id);
    if (isStopping) {
      while (await this.relay.giveBackBatch());
      return 'idle';
    }
    this.status = !hasMore ? 'idle' : sent.length > 0 ? 'sending' : 'waiting';
    if (this.status === 'sending') return 'again';
    const isWorthALook = hasMore || expected.size + rows.ended.size > 0;
    return isWorthALook && destination.room() > 0 ? 'soon' : 'idle';
  }
}
