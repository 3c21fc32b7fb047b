import { prototypeOfHook, type HookClass } from '../registry/hook-class.js';
import type { Registry } from '../registry/registry.js';
import { leftOutWarnings } from '../registry/warnings.js';
import type { Host } from './host.js';
import { Plan } from './plan.js';

/** Finds the plan for a hook, and keeps it for the next hook of that class. */
export class Plans {
  private current = new WeakMap<object, Plan>();
  /** Survives `invalidate`, so that a change to one hook does not recompile all the others. */
  private readonly previous = new WeakMap<object, Plan>();

  constructor(
    private readonly registry: Registry,
    private readonly host: Host,
  ) {}

  for(hook: object): Plan {
    // What is no hook has no plan, and is refused on the way to making one.
    return (
      this.current.get(hook && Object.getPrototypeOf(hook)) ?? this.make(prototypeOfHook(hook))
    );
  }

  invalidate(): void {
    this.current = new WeakMap();
  }

  private make(prototype: object): Plan {
    const chain = this.registry.chainOf(prototype.constructor as HookClass, prototype);
    leftOutWarnings(chain).forEach(this.host.warn);
    let plan = this.previous.get(prototype);
    if (!plan?.isFor(chain)) plan = new Plan(chain, this.host);
    this.previous.set(prototype, plan);
    this.current.set(prototype, plan);
    return plan;
  }
}
