import { HooksError } from '../errors.js';
import { retryDelay, toRefs, type Action } from '../registry/action.js';
import { claimTurn, releaseTurn } from '../registry/once.js';
import { after, type Eventual } from '../support/eventual.js';
import { code, kindOf } from '../support/text.js';
import { echoes } from './abort.js';
import { Attempt } from './attempt.js';
import { holds, mayRetry } from './conditions.js';
import { enclose } from './enclose.js';
import type { Run } from './run.js';

/** What became of an action in a run. */
export type StepOutcome = 'ok' | 'skipped' | 'failed' | 'deferred';

/** One action's turn in a run. Every way to run goes through this, and so means the same by it. */
export class Step {
  outcome: StepOutcome = 'skipped';
  /** The continued failure, if the outcome is `failed`. */
  error: unknown = undefined;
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
      if (this.action.options.defer) return this.defer();
      const result = this.action.options.retry ? this.retryFrom(1) : this.attempt(1);
      return result instanceof Promise ? this.finishLater(result) : this.succeed(result);
    } catch (error) {
      return this.fail(error);
    }
  }

  /** Makes one attempt, inside the action interceptors. */
  attempt(number: number, trace?: Record<string, string>): Eventual<unknown> {
    return this.run.plan.actionInterceptors.length === 0
      ? this.open(number).call(this.input)
      : this.attemptEnclosed(number, trace);
  }

  /** Called the moment that a failure is known to end the run. */
  protected onFatal(_error: unknown): void {}

  /** Refuses a result that the next action could not take for the hook. */
  protected checkResult(result: unknown): void {
    const { plan } = this.run;
    if (!plan.host.strictReturns || result === undefined || plan.isInstance(result)) return;
    throw new HooksError(
      'HOOKS_INVALID_RETURN',
      `${code(this.action.name)} returned ${kindOf(result)}, but \`strictReturns\` asks for an ` +
        `instance of ${code(plan.hookName)}. Return the hook, or nothing.`,
    );
  }

  private isDue(): boolean {
    const { action } = this;
    const { skip } = this.run.options;
    const { when } = action.options;
    if (action.turn !== undefined) return false;
    if (skip !== undefined && toRefs(skip).some((ref) => action.refs.includes(ref))) return false;
    if (when !== undefined && !holds(this.run, action, 'when', when(this.input))) return false;
    // This looks at the turn again, since `when` may itself have run the hook.
    return claimTurn(action);
  }

  private defer(): undefined {
    if (this.run.sync) this.run.refuse(this.action, 'is deferred, and a hand-off takes time');
    this.run.defer(this.action);
    this.outcome = 'deferred';
  }

  private open(number: number): Attempt {
    return (this.latest = new Attempt(this.run, this.action, number));
  }

  private attemptEnclosed(number: number, trace?: Record<string, string>): Eventual<unknown> {
    const { run, action } = this;
    const call = {
      hook: run.hook,
      hookName: run.plan.hookName,
      action: action.name,
      attempt: number,
    };
    return enclose({
      interceptors: run.plan.actionInterceptors,
      method: 'interceptAction',
      subject: trace ? { ...call, trace } : call,
      sync: run.sync,
      open: () => {
        const attempt = this.open(number);
        return {
          start: () => attempt.call(this.input),
          abandon: (reason) => attempt.abandon(reason),
          rollBack: (error) => attempt.rollBack(error),
        };
      },
      onRefusal: (refusal) => run.abort(refusal),
      report: (error, interceptor) => run.report(error, interceptor),
    });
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
    const delay = retryDelay(retry, number);
    if (delay > 0 && run.sync) {
      run.report(error, action.name);
      run.refuse(action, 'has to pause before its next attempt');
    }
    return after(this.latest?.rollBack(error), () => (delay > 0 ? run.pause(delay) : undefined));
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
    releaseTurn(this.action);
    this.checkResult(result);
    const attempt = this.latest;
    if (attempt?.stopped && !attempt.failure) this.run.stoppedBy ??= this.action;
    this.outcome = 'ok';
    return result;
  }

  private fail(error: unknown): Eventual<undefined> {
    const { run, action } = this;
    releaseTurn(action);
    if (run.aborted) {
      if (!echoes(error, run.aborted.error)) run.report(error, action.name);
      throw run.aborted.error;
    }
    if (!action.options.continueOnError && !run.options.continueOnError) {
      this.onFatal(error);
      throw error;
    }
    this.outcome = 'failed';
    this.error = error;
    run.report(error, action.name);
    return after(this.latest?.rollBack(error), () => undefined);
  }
}
