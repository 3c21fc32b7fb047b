import type { Chain } from '../registry/registry.js';
import { findProblem, invalidOption, type Rules } from '../support/check-options.js';
import type { Eventual } from '../support/eventual.js';
import { quoted, kindOf } from '../support/text.js';
import { compile } from './compiled/compile.js';
import type { RunnerDeps } from './deps.js';
import { execute, openIfPlain, type RunMode } from './execute.js';
import { collect } from './modes/collect.js';
import { executeWithReport } from './modes/report.js';
import { advanceOneStep, runSequence, type Advance, type Operation } from './modes/sequence.js';
import {
  COLLECT_RULES,
  NO_OPTIONS,
  RUN_RULES,
  type CollectOptions,
  type RunOptions,
} from './run-options.js';
import { Run } from './run.js';

/** Compiling costs as much as many runs, so a chain has to show that it is in use first. */
export const RUNS_BEFORE_COMPILING = 16;

/** Runs the hooks of one class. Its chain never changes, so a run keeps the list that it began with. */
export class HookRunner {
  private compiled: Advance | undefined = undefined;
  private runs = 0;
  private readonly inSequence: RunMode = (run) => runSequence(run, this.advanceFor(run.options));

  constructor(
    readonly chain: Chain,
    private readonly deps: RunnerDeps,
  ) {}

  run(hook: object, options: RunOptions | undefined, sync: boolean): Eventual<unknown> {
    const run = this.createRun(hook, options, sync);
    // Going through `execute` would add a tenth to the time of a short run.
    return openIfPlain(run)
      ? runSequence(run, this.advanceFor(run.options))
      : execute(run, this.inSequence);
  }

  runAround(hook: object, operation: Operation, options?: RunOptions): Eventual<unknown> {
    if (typeof operation !== 'function') {
      this.refuse(
        `the operation must be a function, not ${kindOf(operation)}. Pass it; do not call it.`,
      );
    }
    return execute(this.createRun(hook, options, false), (run) =>
      runSequence(run, this.advanceFor(run.options), operation),
    );
  }

  collect(hook: object, options?: CollectOptions): Eventual<unknown> {
    return execute(this.createRun(hook, options, false, COLLECT_RULES), (run) =>
      collect(run, options?.concurrency ?? 1),
    );
  }

  runWithReport(hook: object, options?: RunOptions): Eventual<unknown> {
    return executeWithReport(this.createRun(hook, options, false));
  }

  createRun(
    hook: object,
    options: RunOptions | undefined,
    sync: boolean,
    rules?: Rules<RunOptions>,
  ): Run {
    const checked = options === undefined ? NO_OPTIONS : this.check(options, rules);
    return new Run(this.chain, this.deps, hook, checked, sync);
  }

  private check(options: RunOptions, rules = RUN_RULES): RunOptions {
    const problem = findProblem(options, rules);
    return problem ? this.refuse(problem) : options;
  }

  /** The fastest way through the actions that honours `options`. */
  private advanceFor(options: RunOptions): Advance {
    return options === NO_OPTIONS && this.compiled !== undefined
      ? this.compiled
      : this.chooseAdvance(options);
  }

  private chooseAdvance({ skip, reverse, continueOnError }: RunOptions): Advance {
    if (skip || reverse || continueOnError) return advanceOneStep;
    if (this.compiled !== undefined) return this.compiled;
    if (this.runs++ < RUNS_BEFORE_COMPILING) return advanceOneStep;
    this.compiled = compile(this.chain);
    return this.compiled;
  }

  private refuse(problem: string): never {
    throw invalidOption(`A run of ${quoted(this.chain.hookName)}`, problem);
  }
}
