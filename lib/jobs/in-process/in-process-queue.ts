import { HooksError } from '../../support/errors.js';
import { ignore } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { nextTurn, startTimer } from '../../support/timers.js';
import { DEFAULT_QUEUE, type JobQueue, type QueuedJob } from '../job-queue.js';
import { namesOf, type ActiveJob } from '../worker/active-jobs.js';
import type { JobWorker } from '../worker/job-worker.js';
import { Slots } from './slots.js';

interface Entry {
  readonly job: QueuedJob;
  /** When its debounce's `wait` ends. */
  readonly waitEndsAt: number;
  /** Set once a newer job or the shutdown has ruled out any further attempt. */
  isDropped?: true;
  /** Ends the wait that the job is in. */
  interrupt?: () => void;
}

/** The back end of an app with neither BullMQ nor the outbox. A crash loses its jobs. */
export class InProcessQueue implements JobQueue {
  private pending = 0;
  private readonly slots = new Map<string, Slots>();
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
    const waitEndsAt = Date.now() + (job.debounce?.wait ?? 0);
    // Only the text is kept, like in any other back end, so that what works here works there.
    const entry: Entry = { job: { ...job, data: undefined }, waitEndsAt };
    this.pending++;
    if (job.debounce) this.makeLatest(job.debounce.key, entry);
    this.worker.detached(() => this.schedule(entry));
  }

  skipDebounceWaits(): () => void {
    this.skippers++;
    for (const entry of this.debouncing) entry.interrupt!();
    return () => this.skippers--;
  }

  stop(): void {
    for (const entry of this.delayed) {
      drop(entry);
      this.worker.reportUnrun(namesOf(entry.job), lostAtShutdown(entry.job));
    }
  }

  async close(): Promise<void> {
    this.stop();
  }

  /** A job that is not due is not active, so nothing waits for it. */
  private schedule(entry: Entry): void {
    const delay = (entry.job.dueAt ?? 0) - Date.now();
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
    void this.worker.active
      .during(namesOf(entry.job), (active) => this.run(entry, active, startAfter))
      .finally(() => this.forget(entry));
  }

  /** While a job waits for a retry or for its key, it takes no slot. */
  private async run(entry: Entry, active: ActiveJob, startAfter?: Promise<void>): Promise<void> {
    const { worker } = this;
    const { id, queue, text, action, attempts = 1, debounce } = entry.job;
    const slots = this.slots.get(queue) ?? this.slots.get(DEFAULT_QUEUE)!;
    const key = debounce && this.keys.get(debounce.key);
    await startAfter;
    if (this.skippers === 0 && entry.waitEndsAt > Date.now()) {
      this.debouncing.add(entry);
      await wait(entry, active, (resume) => startTimer(entry.waitEndsAt - Date.now(), resume));
      this.debouncing.delete(entry);
    }
    const older = key?.running;
    if (older) {
      await wait(entry, active, (resume) => {
        void older.then(resume);
        return ignore;
      });
    }

    for (let attempt = 1; ; attempt++) {
      const hasSlot = await wait(entry, active, (resume) => slots.take(resume));
      if (hasSlot && entry.isDropped) slots.free();
      if (entry.isDropped) return;

      const running = worker.perform(JSON.parse(text), { id, queue, attempt, attempts, active });
      if (key) key.running = running;
      const failed = await running;
      slots.free();
      if (!failed?.retry) return;
      const delay = failed.pause ?? worker.delayAfter(action, attempt);
      await (delay > 0 ? wait(entry, active, (resume) => startTimer(delay, resume)) : nextTurn());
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
    drop(replaced);
  }

  private forget(entry: Entry): void {
    const key = entry.job.debounce?.key;
    this.pending--;
    if (key && this.keys.get(key)?.latest === entry) this.keys.delete(key);
  }
}

function drop(entry: Entry): void {
  entry.isDropped = true;
  entry.interrupt?.();
}

/** Begins a wait, which gives the way to cancel it. Says whether it came to its own end. */
function wait(
  entry: Entry,
  active: ActiveJob,
  begin: (resume: () => void) => () => void,
): Promise<boolean> {
  return new Promise((resolve) => {
    active.onAbort(() => drop(entry));
    if (entry.isDropped) return resolve(false);
    const cancel = begin(() => resolve(true));
    entry.interrupt = () => {
      cancel();
      resolve(false);
    };
  });
}

function lostAtShutdown({ action, hookName }: QueuedJob): HooksError {
  return new HooksError(
    'HOOKS_SHUTDOWN',
    `A job of ${quoted(action)} for ${quoted(hookName)} was not due at the shutdown, and is lost. ` +
      'To keep delayed jobs, use `HooksOutboxModule` or `HooksBullMqModule`.',
  );
}
