import { JobAbortedError, type ErrorReporter } from '../../support/errors.js';
import { ignore, settlesWithin, type Failure } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';

export interface JobNames {
  readonly action: string;
  readonly hookName: string;
  readonly jobId: string;
}

export function namesOf(job: { action: string; hookName: string; id: string }): JobNames {
  return { action: job.action, hookName: job.hookName, jobId: job.id };
}

/** How long aborted jobs get to end and roll back, in milliseconds. */
const GRACE = 1000;

/** A job that is due in this process. It stands in for an `AbortSignal`, which is costly to make. */
export class ActiveJob {
  aborted: Failure | undefined = undefined;
  /** Whether an attempt has succeeded, be it after the abort. */
  isDone = false;
  private listener: ((reason: unknown) => void) | undefined = undefined;

  constructor(
    readonly names: JobNames,
    public stopWaiting: () => void,
  ) {}

  /** A job waits for one thing at a time, so this replaces the listener before. */
  onAbort(listener: (reason: unknown) => void): void {
    this.listener = listener;
    if (this.aborted) listener(this.aborted.error);
  }

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { error: reason };
    this.listener?.(reason);
  }

  /** V8 keeps a deleted key in a long-lived set's old tables, and with it the job's run and hook. */
  letGo(): void {
    this.listener = undefined;
    this.stopWaiting = ignore;
  }
}

/** The jobs that `drain()` and shutdown wait for. */
export class ActiveJobs {
  private readonly jobs = new Set<ActiveJob>();
  private emptied: { promise: Promise<void>; resolve: () => void } | undefined;

  constructor(private readonly report: ErrorReporter) {}

  get size(): number {
    return this.jobs.size;
  }

  /**
   * Counts a job until `work`, which never rejects, has ended or has ignored its abort for too long.
   * Then there is no result. `onEnd` is called once, while the job still counts.
   */
  count<T>(
    names: JobNames,
    work: (job: ActiveJob) => Promise<T>,
    onEnd: (result: T | undefined, job: ActiveJob) => void,
  ): ActiveJob {
    const end = (result?: T): void => {
      if (!this.jobs.has(job)) return;
      onEnd(result, job);
      this.remove(job);
    };
    const job = new ActiveJob(names, end);
    this.jobs.add(job);
    void work(job).then(end);
    return job;
  }

  /** Resolves when no job is active, which includes the jobs that jobs have deferred meanwhile. */
  whenEmpty(): Promise<void> {
    if (this.jobs.size === 0) return Promise.resolve();
    if (!this.emptied) {
      let resolve!: () => void;
      const promise = new Promise<void>((done) => (resolve = done));
      this.emptied = { promise, resolve };
    }
    return this.emptied.promise;
  }

  /** Aborts every job, and reports by name each that does not succeed all the same. */
  async abortAll(drainTimeout: number, areStored: boolean): Promise<void> {
    const reasons = new Map<ActiveJob, JobAbortedError>();
    for (const job of this.jobs) reasons.set(job, abortedAt(job.names, drainTimeout, areStored));
    for (const [job, reason] of reasons) job.abort(reason);
    await settlesWithin(this.whenEmpty(), GRACE);
    for (const [job, reason] of reasons) {
      if (!job.isDone) this.report(reason, { hook: undefined, ...job.names });
      job.stopWaiting();
    }
  }

  private remove(job: ActiveJob): void {
    this.jobs.delete(job);
    job.letGo();
    if (this.jobs.size > 0) return;
    this.emptied?.resolve();
    this.emptied = undefined;
  }
}

function abortedAt(names: JobNames, drainTimeout: number, isStored: boolean): JobAbortedError {
  return new JobAbortedError(
    `${quoted(names.action)} had not finished ${quoted(names.hookName)} when ` +
      `\`defer.drainTimeout\` (${drainTimeout} ms) ran out, and was aborted. The job ` +
      `${isStored ? 'is kept, and will run again' : 'is lost'}. Raise that limit, or make the action faster.`,
    !isStored,
  );
}
