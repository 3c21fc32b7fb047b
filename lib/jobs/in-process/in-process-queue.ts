import { HooksError } from '../../support/errors.js';
import { ignore } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { nextTurn, startTimer } from '../../support/timers.js';
import { DEFAULT_QUEUE, type JobQueue, type QueuedJob } from '../job-queue.js';
import { namesOf, type ActiveJob } from '../worker/active-jobs.js';
import type { JobOutcome } from '../worker/job-outcome.js';
import type { JobWorker } from '../worker/job-worker.js';
import { Entry } from './entry.js';
import { Lines } from './lines.js';
import { Slots } from './slots.js';

/**
 * The back end of an app with neither BullMQ nor the outbox. A crash loses its jobs.
 *
 * A job is in line behind an earlier one of its key, or delayed, or active. `drain()` and a shutdown
 * wait only for active jobs, and an ordered job makes the next one active before it ends.
 */
export class InProcessQueue implements JobQueue {
  private pending = 0;
  private readonly slots = new Map<string, Slots>();
  private readonly lines = new Lines<Entry>();
  private readonly delayed = new Set<Entry>();
  private readonly debouncing = new Set<Entry>();
  /** For each debounce key, its newest job and the attempt that is in progress. */
  private readonly keys = new Map<string, { latest: Entry; running?: Promise<unknown> }>();
  /** How many callers want debounce waits skipped. */
  private skippers = 0;

  constructor(
    private readonly worker: JobWorker,
    concurrency: ReadonlyMap<string, number>,
    private readonly maxPending = 10_000,
  ) {
    for (const [queue, count] of concurrency) this.slots.set(queue, new Slots(count));
  }

  async add(job: QueuedJob): Promise<void> {
    if (this.pending >= this.maxPending) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `\`defer.maxPending\` (${this.maxPending}) jobs are unfinished already. ` +
          'Raise it or `defer.concurrency`, or move the jobs to BullMQ.',
      );
    }
    const entry = new Entry(job);
    this.pending++;
    if (job.debounce) this.makeLatest(job.debounce.key, entry);
    if (job.ordered && !this.lines.join(job.ordered.key, entry)) return;
    this.worker.detached(() => this.schedule(entry));
  }

  skipDebounceWaits(): () => void {
    this.skippers++;
    for (const entry of this.debouncing) entry.interrupt!();
    return () => this.skippers--;
  }

  stop(): void {
    for (const entry of this.delayed) {
      this.reportLost(entry, 'was not due');
      entry.drop();
    }
  }

  async close(): Promise<void> {
    this.stop();
  }

  private schedule(entry: Entry): void {
    const delay = entry.dueAt - Date.now();
    // The caller gets its answer before the job starts.
    if (delay <= 0) return this.activate(entry, nextTurn());
    const cancel = startTimer(delay, () => {
      this.delayed.delete(entry);
      this.activate(entry);
    });
    this.delayed.add(entry);
    entry.interrupt = () => {
      if (!this.delayed.delete(entry)) return;
      cancel();
      this.forget(entry);
    };
  }

  private activate(entry: Entry, startAfter?: Promise<void>): void {
    this.worker.active.count(
      namesOf(entry.job),
      (active) => this.run(entry, active, startAfter),
      (outcome, active) => {
        if (active.aborted) entry.drop();
        if (entry.isDropped || outcome?.kind !== 'snooze') return this.forget(entry);
        entry.dueAt = Date.now() + outcome.wait;
        this.schedule(entry);
      },
    );
  }

  /** Gives the last outcome, unless the job is dropped. While it waits, it takes no slot. */
  private async run(
    entry: Entry,
    active: ActiveJob,
    startAfter?: Promise<void>,
  ): Promise<JobOutcome | undefined> {
    const { id, queue, text, attempts = 1, debounce } = entry.job;
    const slots = this.slots.get(queue) ?? this.slots.get(DEFAULT_QUEUE)!;
    const key = debounce && this.keys.get(debounce.key);
    await startAfter;
    if (this.skippers === 0 && entry.waitEndsAt > Date.now()) {
      this.debouncing.add(entry);
      await entry.wait(active, (resume) => startTimer(entry.waitEndsAt - Date.now(), resume));
      this.debouncing.delete(entry);
    }
    const older = key?.running;
    if (older) {
      await entry.wait(active, (resume) => {
        void older.then(resume);
        return ignore;
      });
    }

    for (; ; entry.attempt++) {
      const hasSlot = await entry.wait(active, (resume) => slots.take(resume));
      if (hasSlot && entry.isDropped) slots.free();
      if (entry.isDropped) return undefined;

      const attempt = { id, queue, attempt: entry.attempt, attempts };
      const running = this.worker.attempt(JSON.parse(text), attempt, active);
      if (key) key.running = running;
      const outcome = await running;
      slots.free();
      if (outcome.kind !== 'retry') return outcome;
      const { wait } = outcome;
      await (wait > 0 ? entry.wait(active, (resume) => startTimer(wait, resume)) : nextTurn());
    }
  }

  /** Drops the key's job for a newer one. If it is running, it finishes that attempt. */
  private makeLatest(key: string, latest: Entry): void {
    const state = this.keys.get(key);
    if (!state) {
      this.keys.set(key, { latest });
      return;
    }
    const replaced = state.latest;
    state.latest = latest;
    replaced.drop();
  }

  private forget(entry: Entry): void {
    const { debounce, ordered } = entry.job;
    this.pending--;
    if (debounce && this.keys.get(debounce.key)?.latest === entry) this.keys.delete(debounce.key);
    if (!ordered) return;
    // Only the shutdown drops an ordered job.
    if (entry.isDropped) return this.loseLine(ordered.key);
    const next = this.lines.advance(ordered.key);
    if (next) this.schedule(next);
  }

  private loseLine(key: string): void {
    const lost: Entry[] = [];
    for (let next = this.lines.advance(key); next; next = this.lines.advance(key)) lost.push(next);
    this.pending -= lost.length;
    for (const entry of lost) this.reportLost(entry, 'was behind an earlier one of its key');
  }

  private reportLost({ job }: Entry, reason: string): void {
    const error = new HooksError(
      'HOOKS_SHUTDOWN',
      `A job of ${quoted(job.action)} for ${quoted(job.hookName)} ${reason} at the shutdown, and is ` +
        (job.ordered
          ? 'lost. To keep ordered jobs, use `HooksOutboxModule`.'
          : 'lost. To keep delayed jobs, use `HooksOutboxModule` or `HooksBullMqModule`.'),
    );
    this.worker.reportUnrun(namesOf(job), error);
  }
}
