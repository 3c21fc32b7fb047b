import { prototypeOfHook, type HookClass } from '../registry/hook-class.js';
import type { Chain, Registry } from '../registry/registry.js';
import { leftOutWarnings } from '../registry/warnings.js';
import type { RunnerDeps } from './deps.js';
import { HookRunner } from './hook-runner.js';

/** Finds the runner for a hook, and keeps it for the next hook of that class. */
export class RunnerCache {
  private current = new WeakMap<object, HookRunner>();
  /** Survives `invalidate`, so that a change to one hook does not recompile all the others. */
  private readonly previous = new WeakMap<object, HookRunner>();

  constructor(
    private readonly registry: Registry,
    private readonly deps: RunnerDeps,
  ) {}

  for(hook: object): HookRunner {
    // What is no hook has no runner, and is refused on the way to making one.
    return (
      this.current.get(hook && Object.getPrototypeOf(hook)) ?? this.make(prototypeOfHook(hook))
    );
  }

  invalidate(): void {
    this.current = new WeakMap();
  }

  private make(prototype: object): HookRunner {
    const chain = this.registry.chainOf(prototype.constructor as HookClass, prototype);
    leftOutWarnings(chain).forEach(this.deps.warn);
    let runner = this.previous.get(prototype);
    if (!runner || !isSame(runner.chain, chain)) runner = new HookRunner(chain, this.deps);
    this.previous.set(prototype, runner);
    this.current.set(prototype, runner);
    return runner;
  }
}

function isSame(a: Chain, b: Chain): boolean {
  return (['actions', 'runInterceptors', 'actionInterceptors'] as const).every(
    (list) => a[list].length === b[list].length && a[list].every((item, i) => item === b[list][i]),
  );
}
