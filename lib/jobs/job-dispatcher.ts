import type { HandOffFailure, PendingJobs } from '../effects/pending-effects.js';
import type { Action } from '../registry/action.js';
import { releaseOnce } from '../registry/once.js';
import { hasUnitOrHandle, type DeferredActions, type JobPreparer } from '../runner/deps.js';
import { HooksError } from '../support/errors.js';
import { promised, type Eventual } from '../support/eventual.js';
import { quoted } from '../support/text.js';
import type { CapturedContext, JobFactory } from './job-factory.js';
import type { JobQueue, Outbox, QueuedJob } from './job-queue.js';
import { refusalOf, type JobSetUp } from './refusals.js';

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
export class JobDispatcher implements JobPreparer {
  closed = false;

  constructor(
    private readonly deps: DispatcherDeps,
    private readonly setUp: JobSetUp,
    private readonly factory: JobFactory,
    private readonly queue: JobQueue,
    private readonly outbox: Outbox | undefined,
  ) {}

  checkAhead(run: DeferredActions): Eventual<void> {
    return this.outbox?.checkAhead(run);
  }

  /** Called when a run's work has succeeded. It throws only where nothing is committed yet. */
  prepare(run: DeferredActions): Eventual<PendingJobs> {
    const context = this.factory.captureContext();
    if (this.outbox) return this.store(this.outbox, run, this.entriesOf(run, context));

    if (run.transaction !== undefined && !run.unit) {
      this.deps.warn(
        `A run of ${quoted(run.hookName)} has a \`transaction\`, but its jobs cannot wait for the ` +
          'commit. Open it with `hooks.transaction`, import `HooksOutboxModule`, or put the ' +
          'transaction inside `unitOfWork`.',
      );
    }
    const early = run.unit ? failRunIfAnyFailed(run, this.entriesOf(run, context)) : undefined;
    return { handOff: () => this.enqueue(run, early ?? this.entriesOf(run, context)) };
  }

  private entriesOf(run: DeferredActions, context: CapturedContext): Entry[] {
    const makeJob = this.factory.forRun(run, context);
    return run.actions.map((action) => {
      try {
        return { action, job: makeJob(this.recipientOf(action)) };
      } catch (cause) {
        return { action, cause };
      }
    });
  }

  /** Not `async`: in a burst, what each hand-off keeps in memory is much of its cost. */
  private enqueue(run: DeferredActions, entries: Entry[]): Promise<HandOffFailure[]> {
    const added = entries.map((entry) => this.add(entry));
    const all: Promise<unknown> = added.length === 1 ? added[0] : Promise.all(added);
    return all.then(() => failuresOf(run, entries));
  }

  private add(entry: Entry): Promise<void> {
    return promised(() => {
      this.checkOpen();
      return entry.job && this.queue.add(entry.job);
    }).catch((cause: unknown) => markFailed(entry, cause));
  }

  private async store(
    outbox: Outbox,
    run: DeferredActions,
    entries: Entry[],
  ): Promise<PendingJobs> {
    const withJobs = entries.filter(({ job }) => job);
    if (withJobs.length < entries.length) {
      // The save must not be committed without its job.
      if (hasUnitOrHandle(run) || (await outbox.expectsCommit(run)))
        failRunIfAnyFailed(run, entries);
    }
    if (withJobs.length === 0) return { handOff: async () => failuresOf(run, entries) };

    const jobs = withJobs.map(({ job }) => job!);
    const stored = await outbox.write(jobs, run).catch((cause: unknown) => {
      throw cannotDefer(run, { action: withJobs[0].action, cause });
    });
    const handOff = async (): Promise<HandOffFailure[]> => {
      try {
        await stored.handOff();
      } catch (cause) {
        for (const entry of withJobs) markFailed(entry, cause);
      }
      return failuresOf(run, entries);
    };
    return { handOff, takeBack: stored.takeBack };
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
    const refusal = refusalOf(recipient, this.setUp);
    if (refusal) throw refusal;
    return recipient;
  }

  private checkOpen(): void {
    if (!this.closed) return;
    throw new HooksError('HOOKS_SHUTDOWN', 'The app has shut down. Run the hook before it closes.');
  }
}

function markFailed(entry: Entry, cause: unknown): void {
  entry.job = undefined;
  entry.cause = cause;
}

function failuresOf({ hook, hookName }: DeferredActions, entries: Entry[]): HandOffFailure[] {
  const failed = entries.filter(({ job }) => !job);
  for (const { action } of failed) releaseOnce(action);
  return failed.map(({ action, cause }) => ({ hook, hookName, action: action.name, cause }));
}

function failRunIfAnyFailed(run: DeferredActions, entries: Entry[]): Entry[] {
  const failed = entries.find(({ job }) => !job);
  if (failed) throw cannotDefer(run, failed);
  return entries;
}

/** The error that fails a run. One that is not the library's own stays as it is. */
function cannotDefer({ hookName }: DeferredActions, { action, cause }: Entry): unknown {
  if (!(cause instanceof HooksError)) return cause;
  return new HooksError(
    cause.code,
    `${quoted(action.name)} cannot be deferred on ${quoted(hookName)}. ${cause.message}`,
    'cause' in cause ? { cause: cause.cause } : undefined,
  );
}
