import type { Action } from '../registry/action.js';
import type { IHookInterceptor, Interceptor } from '../registry/interceptor.js';
import type { Chain } from '../registry/registry.js';
import { compile } from './compile.js';
import type { Host } from './host.js';
import { advanceOneStep, type Advance } from './in-order.js';
import { NO_OPTIONS, type RunOptions } from './run-options.js';

/** Compiling costs as much as many runs, so a chain has to show that it is in use first. */
export const RUNS_BEFORE_COMPILING = 16;

/** A chain, made ready to run. It never changes, so a run keeps the list that it started with. */
export class Plan {
  readonly hookName: string;
  readonly actions: readonly Action[];
  readonly runInterceptors: readonly Interceptor[];
  readonly actionInterceptors: readonly Interceptor[];
  private advance: Advance | undefined;
  private runs = 0;

  constructor(
    private readonly chain: Chain,
    readonly host: Host,
  ) {
    const { interceptors } = chain;
    this.hookName = chain.hookName;
    this.actions = chain.actions;
    const having = (method: keyof IHookInterceptor): Interceptor[] =>
      interceptors.filter(({ instance }) => typeof instance[method] === 'function');
    this.runInterceptors = having('interceptRun');
    this.actionInterceptors = having('interceptAction');
    // Compiled code knows nothing of these.
    this.advance = interceptors.length > 0 || host.strictReturns ? advanceOneStep : undefined;
  }

  isInstance(value: unknown): boolean {
    return value instanceof this.chain.hookClass;
  }

  /** Whether `chain` is what this plan was made from, so that its compiled code can be kept. */
  isFor(chain: Chain): boolean {
    const same = <T>(a: readonly T[], b: readonly T[]): boolean =>
      a.length === b.length && a.every((item, index) => item === b[index]);
    return same(chain.actions, this.actions) && same(chain.interceptors, this.chain.interceptors);
  }

  /** The fastest way through the actions that honours `options`. */
  advanceFor(options: RunOptions): Advance {
    if (options !== NO_OPTIONS) {
      const { signal, skip, reverse, continueOnError } = options;
      if (signal || skip || reverse || continueOnError) return advanceOneStep;
    }
    if (this.advance !== undefined) return this.advance;
    if (this.runs++ < RUNS_BEFORE_COMPILING) return advanceOneStep;
    return (this.advance = compile(this.actions));
  }
}
