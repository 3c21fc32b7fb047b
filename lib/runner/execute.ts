import { intercept } from '../interceptors/interceptor-chain.js';
import type { HookRun } from '../registry/interceptor.js';
import { branch, ignore, type Eventual } from '../support/eventual.js';
import { joining } from './joining.js';
import { fail, succeed } from './outcome.js';
import { Run } from './run.js';

/** A way to go through the actions. It ends by calling `succeed` or `fail`. */
export type RunMode = (run: Run) => Eventual<unknown>;

/** Opens a run if `execute` would have nothing to put around it, so that the caller can skip that. */
export function openIfPlain(run: Run): boolean {
  return !mayJoin(run) && run.chain.runInterceptors.length === 0 && run.deps.nesting.openRunIfFew();
}

/** Takes a run through one of the modes, inside its run interceptors and the limit on nesting. */
export function execute(run: Run, mode: RunMode): Eventual<unknown> {
  const { nesting } = run.deps;
  nesting.stacked++;
  try {
    return mayJoin(run) ? joining(run, () => startChecked(run, mode)) : startChecked(run, mode);
  } finally {
    nesting.stacked--;
  }
}

/** An app without units and transactions must not pay for them. */
function mayJoin({ options, deps }: Run): boolean {
  return deps.units.areInUse || options.transaction !== undefined;
}

function startChecked(run: Run, mode: RunMode): Eventual<unknown> {
  return run.deps.nesting.needsGuard ? startGuarded(run, mode) : start(run, mode);
}

function startGuarded(run: Run, mode: RunMode): Eventual<unknown> {
  let latest = run;
  const noteLatest: RunMode = (inner) => {
    latest = inner;
    return mode(inner);
  };
  return run.deps.nesting.guard(
    run.chain.hookName,
    () => (latest.afterCommitAction ?? latest.currentAction)?.name,
    () => start(run, noteLatest),
  );
}

function start(run: Run, mode: RunMode): Eventual<unknown> {
  run.deps.nesting.openRun();
  return run.chain.runInterceptors.length === 0 ? mode(run) : startIntercepted(run, mode);
}

/** Each `next()` gets a run of its own. The outer one is left with the effects and the outcome. */
function startIntercepted(outer: Run, mode: RunMode): Eventual<unknown> {
  if (outer.aborted) return fail(outer, outer.aborted.error);
  const { chain, deps, hook, options, sync } = outer;
  const info: HookRun = { hook, hookName: chain.hookName };
  return branch(
    () =>
      intercept(
        {
          interceptors: chain.runInterceptors,
          method: 'interceptRun',
          info,
          sync,
          create: (effects) => {
            const run = new Run(chain, deps, hook, options, sync);
            run.ownEffects = effects;
            run.interceptedAs = info;
            return run;
          },
          start: (run) =>
            mayJoin(run) ? joining(run, () => startInner(run, outer, mode), outer.unit) : mode(run),
          report: (error, interceptor) => outer.report(error, interceptor),
        },
        outer.effects,
      ),
    (result) => succeed(outer, result),
    (error) => fail(outer, error),
  );
}

function startInner(run: Run, outer: Run, mode: RunMode): Eventual<unknown> {
  if (run.unit && run.unit !== outer.unit) {
    // An interceptor has opened this unit, and may not pass its failure on.
    const { effects, sync } = run;
    const fn = (error: unknown): unknown => effects.holder.end({ error }, sync);
    run.unit.effects.add({ kind: 'rollback', fn, onError: ignore });
  }
  return mode(run);
}
