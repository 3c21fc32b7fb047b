import { findProblem, invalidOption, type Rules } from '../support/check-options.js';
import type { Eventual } from '../support/eventual.js';
import { code, kindOf } from '../support/text.js';
import { collectFrom } from './collect.js';
import { execute, type Way } from './execute.js';
import { runInOrder, type Operation } from './in-order.js';
import type { Plan } from './plan.js';
import { executeWithReport } from './run-report.js';
import {
  COLLECT_RULES,
  NO_OPTIONS,
  RUN_RULES,
  type CollectOptions,
  type RunOptions,
} from './run-options.js';

const inOrder: Way = (run) => runInOrder(run, run.plan.advanceFor(run.options));

export function runHook(plan: Plan, hook: object, options?: RunOptions): Eventual<unknown> {
  return execute(plan, hook, checked(plan, options, RUN_RULES), false, inOrder);
}

export function runHookSync(plan: Plan, hook: object, options?: RunOptions): unknown {
  return execute(plan, hook, checked(plan, options, RUN_RULES), true, inOrder);
}

export function runAround(
  plan: Plan,
  hook: object,
  operation: Operation,
  options?: RunOptions,
): Eventual<unknown> {
  if (typeof operation !== 'function') {
    throw invalidOption(
      ownerOf(plan),
      `the operation must be a function, not ${kindOf(operation)}. Pass it; do not call it.`,
    );
  }
  return execute(plan, hook, checked(plan, options, RUN_RULES), false, (run) =>
    runInOrder(run, plan.advanceFor(run.options), operation),
  );
}

export function collect(plan: Plan, hook: object, options?: CollectOptions): Eventual<unknown> {
  return execute(plan, hook, checked(plan, options, COLLECT_RULES), false, (run) =>
    collectFrom(run, options?.concurrency ?? 1),
  );
}

export function runWithReport(plan: Plan, hook: object, options?: RunOptions): Eventual<unknown> {
  return executeWithReport(plan, hook, checked(plan, options, RUN_RULES));
}

function checked(
  plan: Plan,
  options: RunOptions | undefined,
  rules: Rules<RunOptions>,
): RunOptions {
  if (options === undefined) return NO_OPTIONS;
  const problem = findProblem(options, rules);
  if (problem) throw invalidOption(ownerOf(plan), problem);
  return options;
}

function ownerOf(plan: Plan): string {
  return `A run of ${code(plan.hookName)}`;
}
