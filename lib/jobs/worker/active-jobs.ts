import { HooksError, type ErrorReporter } from '../../support/errors.js';
import { settlesWithin } from '../../support/eventual.js';
import { quoted } from '../../support/text.js';
import { namesIn } from '../format/job.js';

interface Held {
  readonly names: ReturnType<typeof namesIn>;
  readonly controller: AbortController;
  readonly stopWaiting: () => void;
}

/** How long aborted jobs get to end and roll back, in milliseconds. */
const GRACE = 1000;

/** The jobs that this process is answerable for. */
export class ActiveJobs {
  private readonly held = new Set<Held>();
  private emptied: { promise: Promise<void>; resolve: () => void } | undefined;

  constructor(private readonly report: ErrorReporter) {}

  get size(): number {
    return this.held.size;
  }

  /** Holds a job until `work` settles, or has ignored its signal for too long. */
  during<T>(data: unknown, work: (signal: AbortSignal) => Promise<T>): Promise<T | 'aborted'> {
    return new Promise((resolve, reject) => {
      const controller = new AbortController();
      const job = { names: namesIn(data), controller, stopWaiting: () => resolve('aborted') };
      this.held.add(job);
      work(controller.signal)
        .finally(() => this.release(job))
        .then((outcome) => resolve(controller.signal.aborted ? 'aborted' : outcome), reject);
    });
  }

  /** Resolves when no job is held, which includes the jobs that jobs have deferred meanwhile. */
  whenEmpty(): Promise<void> {
    if (this.held.size === 0) return Promise.resolve();
    if (!this.emptied) {
      let resolve!: () => void;
      const promise = new Promise<void>((done) => (resolve = done));
      this.emptied = { promise, resolve };
    }
    return this.emptied.promise;
  }

  /** Aborts every job, and reports each by name. */
  async abortAll(drainTimeout: number): Promise<void> {
    const jobs = [...this.held];
    for (const job of jobs) {
      const { action, hookName } = job.names;
      const error = new HooksError(
        'HOOKS_SHUTDOWN',
        `${quoted(action)} had not finished ${quoted(hookName)} when \`defer.drainTimeout\` ` +
          `(${drainTimeout} ms) ran out, and was aborted. Raise it, or make the action faster.`,
      );
      job.controller.abort(error);
      this.report(error, { hook: undefined, hookName, action });
    }
    await settlesWithin(this.whenEmpty(), GRACE);
    for (const job of jobs) {
      job.stopWaiting();
      this.release(job);
    }
  }

  private release(job: Held): void {
    this.held.delete(job);
    if (this.held.size > 0) return;
    this.emptied?.resolve();
    this.emptied = undefined;
  }
}
