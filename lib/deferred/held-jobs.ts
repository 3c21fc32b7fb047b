import { HooksError } from '../errors.js';
import type { Report } from '../runner/host.js';
import { code } from '../support/text.js';
import { namesIn } from './job.js';

interface Held {
  readonly names: ReturnType<typeof namesIn>;
  readonly controller: AbortController;
}

/** The jobs that this process is answerable for. */
export class HeldJobs {
  private readonly held = new Set<Held>();
  private emptied: { promise: Promise<void>; resolve: () => void } | undefined;

  constructor(private readonly report: Report) {}

  get size(): number {
    return this.held.size;
  }

  /** Holds a job until `work` settles, or until it is given up on and the signal aborts. */
  async during<T>(data: unknown, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const job = { names: namesIn(data), controller: new AbortController() };
    this.held.add(job);
    try {
      return await work(job.controller.signal);
    } finally {
      this.release(job);
    }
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
  giveUp(drainTimeout: number): void {
    for (const job of Array.from(this.held)) {
      const { action, hookName } = job.names;
      const error = new HooksError(
        'HOOKS_SHUTDOWN',
        `${code(action)} had not finished ${code(hookName)} when \`defer.drainTimeout\` ` +
          `(${drainTimeout} ms) ran out, and was aborted. Raise it, or make the action faster.`,
      );
      job.controller.abort(error);
      this.release(job);
      this.report(error, { hook: undefined, hookName, action });
    }
  }

  private release(job: Held): void {
    this.held.delete(job);
    if (this.held.size > 0) return;
    this.emptied?.resolve();
    this.emptied = undefined;
  }
}
