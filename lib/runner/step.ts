import { PendingEffects } from '../effects/pending-effects.js';
import { intercept } from '../interceptors/interceptor-chain.js';
import { longestRetryDelay, retryDelay, toRefs, type Action } from '../registry/action.js';
import type { HookCall } from '../registry/interceptor.js';
import { claimOnce, releaseOnce } from '../registry/once.js';
import {
  after,
  branch,
  ignore,
  throwAfter,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { waitForCommit } from './after-commit.js';
import { Attempt } from './attempt.js';
import { checkResult, isMet, mayRetry } from './conditions.js';
import type { Run } from './run.js';

/** What became of an action in a run. */
export type StepOutcome = 'ok' | 'skipped' | 'failed' | 'deferred';

/** One action's part in a run. Every mode goes through this, and so means the same by it. */
export class Step {
  outcome: StepOutcome = 'skipped';
  /** The continued failure, if the outcome is `failed`. */
  error: unknown = undefined;
  /** Those of the latest attempt, with its interceptors. */
  effects: PendingEffects | undefined = undefined;
  private latest: Attempt | undefined = undefined;

  constructor(
    readonly run: Run,
    readonly action: Action,
    private readonly input: unknown,
  ) {}

  /** Gives the action's result, or `undefined` if there is none. Throws what ends the run. */
  perform(): Eventual<unknown> {
    try {
      if (!this.isDue()) return undefined;
      const { defer, afterCommit } = this.action.options;
      if (defer || afterCommit) return this.postpone();
      const result = this.makeAttempts();
      return result instanceof Promise ? this.finishLater(result) : this.succeed(result);
    } catch (error) {
      return this.fail(error);
    }
  }

  /** Makes one attempt, inside the action interceptors. */
  attempt(number: number): Eventual<unknown> {
    const { run } = this;
    const interceptors = run.chain.actionInterceptors;
    const effects = new PendingEffects();
    this.effects = effects;
    if (interceptors.length === 0) return this.createAttempt(number, effects).call(this.input);

    return intercept(
      {
        interceptors,
        method: 'interceptAction',
        info: this.describeCall(number),
        sync: run.sync,
        create: (own) => this.createAttempt(number, own),
        start: (attempt) => attempt.call(this.input),
        onRefusal: (refusal) => run.abort(refusal),
        report: (error, interceptor) => run.report(error, interceptor),
      },
      effects,
    );
  }

  /** Stops waiting for the attempt that is being made, and tells its action so. */
  abort(reason: unknown): void {
    this.latest?.abort(reason);
  }

  /** Ends the effects of a run that has no other step. */
  endRun(failure: Failure | undefined): Eventual<void> {
    const { effects, sync } = this.run;
    this.effects?.mergeInto(effects);
    return effects.end(failure, sync);
  }

  /** Called the moment that a failure is known to end the run. */
  protected onFatal(_error: unknown): void {}

  protected checkResult(result: unknown): void {
    checkResult(this.run, this.action, result);
  }

  private isDue(): boolean {
    const { action } = this;
    const { skip } = this.run.options;
    const { when } = action.options;
    if (action.onceState !== undefined) return false;
    if (skip !== undefined && toRefs(skip).some((ref) => action.refs.includes(ref))) return false;
    if (when !== undefined && !isMet(this.run, action, 'when', when(this.input))) return false;
    // This looks at the claim again, since `when` may itself have run the hook.
    return claimOnce(action);
  }

  /** Leaves the action until its run has succeeded: as a job, or for after the commit. */
  private postpone(): undefined {
    const { run, action } = this;
    if (action.options.afterCommit) {
      waitForCommit(run, action, (own) => new Step(own, action, own.value).performAlone());
    } else {
      if (run.sync) run.refuse(action, 'is deferred, and a hand-off takes time');
      run.deferred ??= [];
      run.deferred.push(action);
    }
    if (action.options.once) {
      run.effects.add({ kind: 'rollback', fn: () => releaseOnce(action), onError: ignore });
    }
    this.outcome = 'deferred';
  }

  /** Makes the attempts as the only step of their run, which ends with them. */
  private performAlone(): Eventual<void> {
    return branch(
      () => this.makeAttempts(),
      () => this.endRun(undefined),
      (error) => throwAfter(this.endRun({ error }), error),
    );
  }

  private makeAttempts(): Eventual<unknown> {
    return this.action.options.retry ? this.retryFrom(1) : this.attempt(1);
  }

  private describeCall(attempt: number): HookCall {
    const { hook, chain, job } = this.run;
    const call = { hook, hookName: chain.hookName, action: this.action.name, attempt };
    if (job) return { ...call, jobId: job.id, queue: job.queue, trace: job.trace };
    return this.action.options.afterCommit ? { ...call, afterCommit: true } : call;
  }

  private createAttempt(number: number, effects: PendingEffects): Attempt {
    this.latest = new Attempt(this.run, this.action, number);
    this.latest.effects = effects;
    return this.latest;
  }

  /** A loop, so that any number of synchronous attempts fits on the stack. */
  private retryFrom(first: number): Eventual<unknown> {
    for (let number = first; ; number++) {
      const again = (): Eventual<unknown> => this.retryFrom(number + 1);
      try {
        this.run.throwIfAborted();
        const result = this.attempt(number);
        return result instanceof Promise
          ? result.catch((error: unknown) => after(this.prepareRetry(number, error), again))
          : result;
      } catch (error) {
        const waiting = this.prepareRetry(number, error);
        if (waiting) return waiting.then(again);
      }
    }
  }

  /** Clears the way for the next attempt, or throws `error` if there is to be none. */
  private prepareRetry(number: number, error: unknown): Eventual<void> {
    const { run, action } = this;
    const retry = action.options.retry!;
    if (run.aborted || number >= retry.attempts || !mayRetry(run, action, error)) throw error;
    // Not the wait itself, or `jitter` would make the refusal a matter of luck.
    if (run.sync && longestRetryDelay(retry, number) > 0) {
      run.report(error, action.name);
      run.refuse(action, 'has to pause before its next attempt');
    }
    const delay = retryDelay(retry, number);
    return after(this.rollBack(error), () => (delay > 0 ? this.pause(delay) : undefined));
  }

  /** Waits for `ms`, or until the run is aborted. */
  private pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, ms);
      this.run.onAbort(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  private finishLater(result: Promise<unknown>): Promise<unknown> {
    return result.then(
      (value) => {
        try {
          return this.succeed(value);
        } catch (error) {
          return this.fail(error);
        }
      },
      (error: unknown) => this.fail(error),
    );
  }

  private succeed(result: unknown): unknown {
    const { run, action, latest } = this;
    releaseOnce(action);
    this.checkResult(result);
    if (latest?.stopped && !latest.effects!.failure) run.stoppedBy ??= action;
    this.effects!.mergeInto(run.effects);
    this.outcome = 'ok';
    return result;
  }

  private fail(error: unknown): Eventual<undefined> {
    const { run, action } = this;
    releaseOnce(action);
    if (run.aborted || !(action.options.continueOnError || run.options.continueOnError)) {
      this.effects?.mergeInto(run.effects);
      const fatal = run.failureFor(error, action);
      this.onFatal(fatal);
      throw fatal;
    }
    this.outcome = 'failed';
    this.error = error;
    run.report(error, action.name);
    return after(this.rollBack(error), () => undefined);
  }

  /** Undoes the latest attempt, in a run that goes on without it. */
  private rollBack(error: unknown): Eventual<void> {
    return this.effects?.end({ error }, this.run.sync);
  }
}
