import type { AsyncResource } from 'node:async_hooks';
import { HooksError } from '../errors.js';
import { retryDelay, type Action } from '../registry/action.js';
import { lineageOf } from '../registry/hook-class.js';
import { echoes } from '../runner/abort.js';
import { mayRetry } from '../runner/conditions.js';
import type { Report } from '../runner/host.js';
import type { Plan } from '../runner/plan.js';
import { Run } from '../runner/run.js';
import { Step } from '../runner/step.js';
import { code, functionName, isError } from '../support/text.js';
import { nextTurn } from '../support/timers.js';
import { HeldJobs } from './held-jobs.js';
import {
  checkJob,
  forAnotherRelease,
  isForAnotherRelease,
  namesIn,
  reviveHook,
  type Job,
} from './job.js';

/** What deferral needs from the app around it. */
export interface JobHost {
  /** The async context of the boot, which holds nothing of any caller's. */
  readonly rootContext: AsyncResource;
  readonly report: Report;
  deferredAction(name: string): Action | undefined;
  isRegistered(action: Action): boolean;
  planFor(hook: object): Plan;
}

/** One of a job's attempts. */
export interface Turn {
  readonly attempt: number;
  readonly attempts: number;
  readonly signal: AbortSignal;
}

/** A failed attempt. Unless it is to be retried, it has been reported. */
export interface Setback {
  readonly error: unknown;
  readonly retry: boolean;
  /** Milliseconds to wait for a worker of another release, in place of the action's own delay. */
  readonly pause?: number;
}

/** Long enough for a rolling deploy to move on. It grows with each attempt. */
const DEPLOY_PAUSE = 5000;

/** Runs jobs, in the same way for every back end. */
export class JobWorker {
  readonly held: HeldJobs;

  constructor(private readonly host: JobHost) {
    this.held = new HeldJobs(host.report);
  }

  /** Calls `work` outside the caller's async context, and after the caller has had its answer. */
  detached<T>(work: () => T | Promise<T>): Promise<T> {
    return this.host.rootContext.runInAsyncScope(() => nextTurn().then(work));
  }

  /** Makes one attempt, on a hook of its own. Never rejects. */
  async perform(data: unknown, turn: Turn): Promise<Setback | undefined> {
    try {
      checkJob(data);
      const action = this.host.deferredAction(data.action);
      if (!action) throw forAnotherRelease(unknownAction(data));
      const hook = reviveHook(data, action);
      const run = new Run(this.host.planFor(hook), hook, { signal: turn.signal }, false);
      return await attempt(new Step(run, action, hook), data, turn);
    } catch (error) {
      if (isForAnotherRelease(error) && turn.attempt < turn.attempts) {
        return { error, retry: true, pause: DEPLOY_PAUSE * turn.attempt };
      }
      this.reportUnrun(data, error);
      return { error, retry: false };
    }
  }

  /** Reports the end of a job whose action did not get to run. */
  reportUnrun(data: unknown, error: unknown): void {
    this.host.report(error, { hook: undefined, ...namesIn(data) });
  }

  /** Milliseconds to wait after attempt number `failed` of this job. */
  delayAfter(data: unknown, failed: number): number {
    const retry = this.host.deferredAction(namesIn(data).action)?.options.retry;
    return retry ? retryDelay(retry, Math.max(1, Math.min(failed, retry.attempts - 1))) : 0;
  }
}

async function attempt(step: Step, job: Job, turn: Turn): Promise<Setback | undefined> {
  const { run, action } = step;
  try {
    run.throwIfAborted();
    await step.attempt(turn.attempt, job.trace);
    await run.commit(undefined, undefined);
    return undefined;
  } catch (error) {
    await run.rollBack(error);
    const { aborted } = run;
    const retry =
      !aborted &&
      turn.attempt < turn.attempts &&
      !isUnrecoverable(error) &&
      mayRetry(run, action, error);
    if (!retry && !(aborted && echoes(error, aborted.error))) run.report(error, action.name);
    return { error, retry };
  }
}

/** BullMQ's `UnrecoverableError` or a subclass, known by name so that BullMQ need not be loaded. */
function isUnrecoverable(error: unknown): boolean {
  if (!isError(error)) return false;
  const classNames = lineageOf(error).map((link) => functionName(link.constructor));
  return [error.name, ...classNames].includes('UnrecoverableError');
}

function unknownAction({ action, hook }: Job): HooksError {
  return new HooksError(
    'HOOKS_UNKNOWN_ACTION',
    `A job for ${code(hook)} needs the deferred action ${code(action)}, which this app does not ` +
      'have or has disabled. Retry the job on a release that has it.',
  );
}
