import type { HandOffFailure, PendingJobs } from '../effects/pending-effects.js';
import type { Action } from '../registry/action.js';
import { releaseOnce } from '../registry/once.js';
import type { DeferredActions } from '../runner/deps.js';
import { HooksError } from '../support/errors.js';
import type { Eventual } from '../support/eventual.js';
import { quoted } from '../support/text.js';
import { undeclaredQueues, type DeferOptions } from './defer-options.js';
import type { JobFactory } from './job-factory.js';
import type { JobQueue, Outbox, QueuedJob } from './job-queue.js';

export interface DispatcherDeps {
  deferredAction(name: string): Action | undefined;
  isRegistered(action: Action): boolean;
  warn(message: string): void;
}

/** One deferred action of a run, with its job or with the reason why it has none. */
interface Entry {
  readonly action: Action;
  job?: QueuedJob;
  cause?: unknown;
}

/** Takes the deferred actions of runs to the queue, directly or through the outbox. */
export class JobDispatcher {
  closed = false;

  constructor(
    private readonly deps: DispatcherDeps,
    private readonly options: DeferOptions,
    private readonly factory: JobFactory,
    private readonly queue: JobQueue,
    private readonly outbox: Outbox | undefined,
  ) {}

  checkAhead(): void {}

  /** Called when a run's work has succeeded. It throws only where nothing is committed yet. */
  prepare(run: DeferredActions): Eventual<PendingJobs> {
    const makeJob = this.factory.forRun(run);
    const makeAll = (): Entry[] =>
      run.actions.map((action) => {
        try {
          return { action, job: makeJob(this.recipientOf(action)) };
        } catch (cause) {
          return { action, cause };
        }
      });
    if (this.outbox) return this.store(this.outbox, run, makeAll());

    if (run.transaction !== undefined && !run.unit) {
      this.deps.warn(
        `A run of ${quoted(run.hookName)} has a \`transaction\`, but its jobs cannot wait for the ` +
          'commit. Import `HooksOutboxModule`, or put the transaction inside `unitOfWork`.',
      );
    }
    const early = run.unit ? failRunIfAnyFailed(run, makeAll()) : undefined;
    return { handOff: () => this.enqueue(run, early ?? makeAll()) };
  }

  private async enqueue(run: DeferredActions, entries: Entry[]): Promise<HandOffFailure[]> {
    const add = async (entry: Entry): Promise<void> => {
      try {
        this.checkOpen();
        if (entry.job) await this.queue.add(entry.job);
      } catch (cause) {
        Object.assign(entry, { job: undefined, cause });
      }
    };
    await (entries.length === 1 ? add(entries[0]) : Promise.all(entries.map(add)));
    return failuresOf(run, entries);
  }

  private async store(outbox: Outbox, run: DeferredActions, made: Entry[]): Promise<PendingJobs> {
    const isUncommitted = run.unit !== undefined || run.transaction !== undefined;
    const check = (all: Entry[]): Entry[] => (isUncommitted ? failRunIfAnyFailed(run, all) : all);
    let entries = check(made);
    const jobs = entries.flatMap(({ job }) => job ?? []);
    let rows: Awaited<ReturnType<Outbox['write']>> | undefined;
    try {
      if (jobs.length > 0) rows = await outbox.write(jobs, run.transaction);
    } catch (cause) {
      entries = check(entries.map(({ action }) => ({ action, cause })));
    }
    return {
      cancel: () => rows?.cancel(),
      handOff: async () => (rows?.release(), failuresOf(run, entries)),
    };
  }

  /** The action that has the name now, which may have replaced the one that the run began with. */
  private recipientOf(action: Action): Action {
    this.checkOpen();
    const recipient = this.deps.deferredAction(action.name) ?? action;
    // A boot refuses both of these, but a lazily loaded module cannot be refused.
    if (recipient !== action && this.deps.isRegistered(action)) {
      throw new HooksError(
        'HOOKS_INVALID_ACTION',
        `Another deferred action is named ${quoted(action.name)}. Give each a name of its own.`,
      );
    }
    const [undeclared] = undeclaredQueues([recipient], this.options);
    if (undeclared) throw undeclared;
    return recipient;
  }

  private checkOpen(): void {
    if (!this.closed) return;
    throw new HooksError('HOOKS_SHUTDOWN', 'The app has shut down. Run the hook before it closes.');
  }
}

function failuresOf({ hook, hookName }: DeferredActions, entries: Entry[]): HandOffFailure[] {
  const failed = entries.filter(({ job }) => !job);
  for (const { action } of failed) releaseOnce(action);
  return failed.map(({ action, cause }) => ({ hook, hookName, action: action.name, cause }));
}

function failRunIfAnyFailed({ hookName }: DeferredActions, entries: Entry[]): Entry[] {
  const failed = entries.find(({ job }) => !job);
  if (!failed) return entries;
  const { action, cause } = failed;
  if (!(cause instanceof HooksError)) throw cause;
  throw new HooksError(
    cause.code,
    `${quoted(action.name)} cannot be deferred on ${quoted(hookName)}. ${cause.message}`,
    'cause' in cause ? { cause: cause.cause } : undefined,
  );
}
