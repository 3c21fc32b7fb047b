import { PendingEffects } from '../effects/pending-effects.js';
import type { UnitOfWork } from '../effects/unit-of-work.js';
import { rule } from '../support/check-options.js';
import { quoted } from '../support/text.js';
import { callOption } from '../support/user-function.js';
import { notSync } from '../support/errors.js';
import type { Action, RunScope } from '../registry/action.js';
import type { HookRun } from '../registry/interceptor.js';
import type { Chain } from '../registry/registry.js';
import { isCausedByAbort } from '../support/abort.js';
import type { Eventual, Failure } from '../support/eventual.js';
import type { Participant } from '../transactions/scope.js';
import { AbortState } from './abort-state.js';
import type { RunnerDeps } from './deps.js';
import type { RunOptions } from './run-options.js';

const aRequest = rule(
  'an object or nothing',
  (value) => value === undefined || typeof value === 'object',
);

/** A call that compiled code has made, and whose result it leaves to the caller. */
interface CompiledCall {
  readonly action: Action;
  readonly stopped?: true;
  receive(returned: unknown): Eventual<unknown>;
}

/** Where one pass over a hook's actions stands. Each field is a measurable part of a short run's time. */
export class Run implements RunScope {
  /** What the next action gets. */
  value: unknown;
  /** How many actions have been reached. */
  index = 0;
  compiledCall: CompiledCall | undefined = undefined;
  stoppedBy: Action | undefined = undefined;
  /** Most runs have none. `effects` makes them on demand. */
  ownEffects: PendingEffects | undefined = undefined;
  declare deferred?: Action[];
  /** Set if interceptors enclose the run, and so decide its outcome. */
  declare interceptedAs?: HookRun;
  declare unit?: UnitOfWork;
  /** Set if the run is inside a `hooks.transaction`. */
  declare participant?: Participant;
  /** Set if this is an attempt at a job. */
  declare job?: { readonly id: string; readonly queue: string; readonly trace: HookRun['trace'] };
  /** Set if this is the call of an after-commit action: the run whose scoped instances it shares. */
  declare scope?: RunScope;
  /** The after-commit action that the run is waiting for. */
  declare afterCommitAction?: Action;
  declare private keptRequest?: object;
  /** Absent while nothing can have aborted the run. */
  abortState: AbortState | undefined;

  constructor(
    readonly chain: Chain,
    readonly deps: RunnerDeps,
    readonly hook: object,
    readonly options: RunOptions,
    readonly sync: boolean,
  ) {
    this.value = hook;
    this.abortState = options.signal && new AbortState(options.signal);
  }

  /** Asked for only when a scoped action needs it. */
  requestFor(action: Action): object | undefined {
    const { request } = this.deps;
    const known = this.options.request ?? this.keptRequest;
    if (known || !request) return known;
    const subject = (): string => `For ${quoted(action.name)}, the \`request\` of \`forRoot\``;
    return callOption<object | null>(subject, request, aRequest) ?? undefined;
  }

  /** Asks now, for an action that will be called in another async context. */
  keepRequestFor(action: Action): void {
    try {
      this.keptRequest = this.requestFor(action);
    } catch {
      // The action's call asks again, and a failure then is its own and not the run's.
    }
  }

  warn(message: string): void {
    this.deps.warn(message);
  }

  /** A run in a unit always has effects, so that it always ends by way of the unit. */
  join(unit: UnitOfWork | undefined): void {
    if (unit === undefined) return;
    this.unit = unit;
    this.ownEffects ??= new PendingEffects();
  }

  get effects(): PendingEffects {
    this.ownEffects ??= new PendingEffects();
    return this.ownEffects;
  }

  get hasNext(): boolean {
    return this.index < this.chain.actions.length && this.stoppedBy === undefined;
  }

  /** The action that was reached last. */
  get currentAction(): Action | undefined {
    const { actions } = this.chain;
    return actions[this.options.reverse ? actions.length - this.index : this.index - 1];
  }

  nextAction(): Action {
    this.index++;
    return this.currentAction!;
  }

  report(error: unknown, action: string): void {
    const info = { hook: this.hook, hookName: this.chain.hookName, action };
    this.deps.report(error, this.job ? { ...info, jobId: this.job.id } : info);
  }

  /** Set once nothing new may start. The run then fails with this error. */
  get aborted(): Failure | undefined {
    return this.abortState?.aborted;
  }

  abort(reason: unknown): void {
    this.abortState ??= new AbortState(undefined);
    this.abortState.abort(reason);
  }

  onAbort(listener: (reason: unknown) => void): void {
    this.abortState ??= new AbortState(undefined);
    this.abortState.onAbort(listener, this.effects);
  }

  throwIfAborted(): void {
    if (this.aborted !== undefined) throw this.aborted.error;
  }

  /** What an action's error ends the run with. An abort comes first, and the error is reported. */
  failureFor(error: unknown, action: Action | undefined): unknown {
    const { aborted } = this;
    if (!aborted) return error;
    if (action && !isCausedByAbort(error, aborted.error)) this.report(error, action.name);
    return aborted.error;
  }

  /** Ends a synchronous run at an action that would have to be waited for. */
  refuse(action: Action, reason: string): never {
    this.abort(notSync(this.chain.hookName, action.name, reason));
    throw this.aborted!.error;
  }
}
