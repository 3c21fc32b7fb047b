import { HooksError } from '../../support/errors.js';
import { ignore } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { nextTurn, startTimer } from '../../support/timers.js';
import type { DeferOptions } from '../defer-options.js';
import { DEFAULT_QUEUE, type JobQueue, type NamedQueues, type QueuedJob } from '../job-queue.js';
import type { ActiveJob, JobNames } from '../worker/active-jobs.js';
import type { FailedAttempt, JobWorker } from '../worker/job-worker.js';
import { Slots } from './slots.js';

/** `done` also stands for a job that a newer one has replaced. `aborted` is by the shutdown. */
export type JobEnd = 'done' | 'aborted' | (FailedAttempt & { readonly attemptsMade: number });

interface Entry {
  readonly job: QueuedJob;
  /** Present if the job has a row in the outbox, from where another worker can take it. */
  readonly row: { readonly attemptsMade: number } | undefined;
  /** When its debounce's `wait` ends. */
  readonly quietAt: number;
  /** Set once the job is to start no further attempt. */
  dropped?: 'done' | 'aborted';
  /** Ends the wait that the job is in. */
  interrupt?: () => void;
}

/** The default back end. It keeps jobs in memory, so without the outbox a crash loses them. */
export class InProcessQueue implements JobQueue {
  private readonly maxPending: number;
  private pending = 0;
  private readonly slots = new Map<string, Slots>();
  private readonly notDue = new Set<Entry>();
  private readonly debouncing = new Set<Entry>();
  /** For each debounce key, its newest job and the attempt that is in progress. */
  private readonly keys = new Map<string, { latest: Entry; running?: Promise<unknown> }>();
  private hurries = 0;
  private isStopped = false;

  constructor(
    private readonly worker: JobWorker,
    queues: NamedQueues,
    { concurrency = 10, maxPending = 10_000 }: DeferOptions,
  ) {
    this.maxPending = maxPending;
    this.slots.set(DEFAULT_QUEUE, new Slots(concurrency));
    for (const [name, own] of queues)
      this.slots.set(name, new Slots(own.concurrency ?? concurrency));
  }

  /** How many more jobs it takes. */
  get room(): number {
    return this.maxPending - this.pending;
  }

  /** The queues in which at least `count` jobs wait for a slot. */
  queuesWithWaiting(count: number): string[] {
    return [...this.slots].filter(([, slots]) => slots.waitingCount >= count).map(([name]) => name);
  }

  async add(job: QueuedJob): Promise<void> {
    if (this.room <= 0) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `\`defer.maxPending\` (${this.maxPending}) jobs are unfinished already. ` +
          'Raise it or `defer.concurrency`, or move the jobs to BullMQ.',
      );
    }
    void this.run(job);
  }

  /** Sees a job through. Never rejects. */
  run(job: QueuedJob, row?: Entry['row']): Promise<JobEnd> {
    const quietAt = Date.now() + (job.debounce?.wait ?? 0);
    // Only the text is kept, like in any other back end, so that what works here works there.
    const entry: Entry = { job: { ...job, data: undefined }, row, quietAt };
    this.pending++;
    if (job.debounce) this.makeLatest(job.debounce.key, entry);
    return this.worker.detached(() =>
      new Promise<JobEnd>((resolve) => this.schedule(entry, resolve)).finally(() =>
        this.forget(entry),
      ),
    );
  }

  /** Drops the job of this debounce key, unless it is running, for a newer one. */
  replace(key: string): void {
    const state = this.keys.get(key);
    if (state) drop(state.latest, 'done');
  }

  hurry(): () => void {
    this.hurries++;
    for (const entry of this.debouncing) entry.interrupt!();
    return () => this.hurries--;
  }

  stop(): void {
    this.isStopped = true;
    for (const entry of this.notDue) {
      drop(entry, 'aborted');
      if (!entry.row) this.worker.reportUnrun(namesOf(entry.job), lostAtShutdown(entry.job));
    }
  }

  async close(): Promise<void> {
    this.stop();
  }

  /** A job that is not due is not active, so nothing waits for it. */
  private schedule(entry: Entry, end: (end: JobEnd | Promise<JobEnd>) => void): void {
    const start = (first?: Promise<void>): void =>
      end(this.worker.active.during(namesOf(entry.job), (job) => this.retry(entry, job, first)));
    const delay = (entry.job.dueAt ?? 0) - Date.now();
    if (delay > 0 && this.isStopped && entry.row) return end('aborted');
    // The caller gets its answer before the job starts.
    if (delay <= 0) return start(nextTurn());
    const cancel = startTimer(delay, () => (this.notDue.delete(entry), start()));
    this.notDue.add(entry);
    entry.interrupt = () => {
      if (!this.notDue.delete(entry)) return;
      cancel();
      end(entry.dropped!);
    };
  }

  /** While a job waits for a retry or for its key, it takes no slot. */
  private async retry(entry: Entry, active: ActiveJob, first?: Promise<void>): Promise<JobEnd> {
    const { worker } = this;
    const { id, queue, text, action, attempts = 1, debounce } = entry.job;
    const slots = this.slots.get(queue) ?? this.slots.get(DEFAULT_QUEUE)!;
    const key = debounce && this.keys.get(debounce.key);
    await first;
    if (this.hurries === 0 && entry.quietAt > Date.now()) {
      this.debouncing.add(entry);
      await wait(entry, active, (resume) => startTimer(entry.quietAt - Date.now(), resume));
      this.debouncing.delete(entry);
    }
    const running = key?.running;
    if (running) await wait(entry, active, (resume) => (void running.then(resume), ignore));

    for (let attempt = (entry.row?.attemptsMade ?? 0) + 1; ; attempt++) {
      const hasSlot = await wait(entry, active, (resume) => slots.take(resume));
      if (hasSlot && entry.dropped) slots.free();
      if (entry.dropped) return entry.dropped;

      const made = worker.perform(JSON.parse(text), { id, queue, attempt, attempts, active });
      if (key) key.running = made;
      const failed = await made;
      slots.free();
      if (!failed) return 'done';
      if (!failed.retry || (failed.pause && entry.row)) return { ...failed, attemptsMade: attempt };
      const delay = failed.pause ?? worker.delayAfter(action, attempt);
      await (delay > 0 ? wait(entry, active, (resume) => startTimer(delay, resume)) : nextTurn());
    }
  }

  private makeLatest(key: string, latest: Entry): void {
    const state = this.keys.get(key);
    if (!state) return void this.keys.set(key, { latest });
    this.replace(key);
    state.latest = latest;
  }

  private forget(entry: Entry): void {
    const key = entry.job.debounce?.key;
    this.pending--;
    if (key && this.keys.get(key)?.latest === entry) this.keys.delete(key);
  }
}

function drop(entry: Entry, how: NonNullable<Entry['dropped']>): void {
  entry.dropped ??= how;
  entry.interrupt?.();
}

/** Begins a wait, which gives the way to cancel it. Says whether it came to its own end. */
function wait(
  entry: Entry,
  active: ActiveJob,
  begin: (resume: () => void) => () => void,
): Promise<boolean> {
  return new Promise((resolve) => {
    active.onAbort(() => drop(entry, 'aborted'));
    if (entry.dropped) return resolve(false);
    const cancel = begin(() => resolve(true));
    entry.interrupt = () => (cancel(), resolve(false));
  });
}

function namesOf({ action, hookName, id }: QueuedJob): JobNames {
  return { action, hookName, jobId: id };
}

function lostAtShutdown({ action, hookName }: QueuedJob): HooksError {
  return new HooksError(
    'HOOKS_SHUTDOWN',
    `A job of ${quoted(action)} for ${quoted(hookName)} was not due at the shutdown, and is lost. ` +
      'To keep delayed jobs, use `HooksOutboxModule` or `HooksBullMqModule`.',
  );
}
