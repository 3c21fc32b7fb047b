import { prototypeOfHook, type HookClass } from '../registry/hook-class.js';
import type { Registry } from '../registry/registry.js';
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

  /** Reading `constructor` is much faster than asking for the prototype, so it is tried first. */
  for(hook: object): Plan {
    return this.current.get(hook?.constructor) ?? this.byPrototype(prototypeOfHook(hook));
  }

  invalidate(): void {
    this.current = new WeakMap();
  }

  private byPrototype(prototype: object): Plan {
    const hookClass = prototype.constructor as HookClass;
    const key = hookClass.prototype === prototype ? hookClass : prototype;
    let plan = this.current.get(key);
    if (plan) return plan;

    const chain = this.registry.chainOf(hookClass, prototype);
    plan = this.previous.get(key);
    if (!plan?.isFor(chain)) plan = new Plan(chain, this.host);
    this.previous.set(key, plan);
    this.current.set(key, plan);
    return plan;
  }
}
