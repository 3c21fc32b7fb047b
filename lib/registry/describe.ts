import { refName, targetsOf, toRefs, type Action, type ActionRef } from './action.js';
import type { HookClass } from './hook-class.js';
import { ANY_HOOK, type Chain, type Registry } from './registry.js';

/** One hook and what is attached to it, as plain data. */
export interface HookDescription {
  /** The hook's name. `*` stands for every hook that no action names. */
  hook: string;
  /** In the order that they run in. */
  actions: ActionDescription[];
}

/** One action, as plain data. */
export interface ActionDescription {
  name: string;
  /** The module that provides the action, or `null` if it was added with `on`. */
  module: string | null;
  /** `request` also covers a provider that depends on something request-scoped. */
  scope: 'singleton' | 'request' | 'transient';
  /** Whether the action matches every hook. */
  catchAll: boolean;
  /** The options that were given. A function shows as `true`, and a class as its name. */
  options: {
    priority?: number;
    before?: string[];
    after?: string[];
    when?: true;
    once?: boolean;
    timeout?: number;
    retry?: {
      attempts: number;
      delay?: number;
      factor?: number;
      maxDelay?: number;
      jitter?: number;
      when?: true;
    };
    continueOnError?: boolean;
    afterCommit?: boolean;
    defer?: boolean;
    delay?: number | true;
    debounce?: { key: true; wait?: number };
    ordered?: { key: true; skipFailed?: boolean };
    transactional?: boolean;
    queue?: string;
  };
  /** The targets of `before` and `after` that are not among this hook's actions. */
  unmatched: string[];
}

export function describeHooks(registry: Registry, only?: HookClass): HookDescription[] {
  if (only) return [describeChain(registry.chainOf(only))];
  return [...registry.hookClasses(), ANY_HOOK]
    .map((hookClass) => describeChain(registry.chainOf(hookClass)))
    .filter(({ actions }) => actions.length > 0);
}

function describeChain({ hookName, actions }: Chain): HookDescription {
  const present = new Set(actions.flatMap((action) => action.refs));
  return { hook: hookName, actions: actions.map((action) => describeAction(action, present)) };
}

function describeAction(action: Action, present: ReadonlySet<ActionRef>): ActionDescription {
  const { options } = action;
  const { name: _name, before, after, when, retry, delay, debounce, ordered, ...data } = options;
  return {
    name: action.name,
    module: action.module,
    scope: action.source.scope,
    catchAll: action.hooks.length === 0,
    options: withoutUndefined({
      ...data,
      before: before ? toRefs(before).map(refName) : undefined,
      after: after ? toRefs(after).map(refName) : undefined,
      when: when && true,
      retry: retry && withoutUndefined({ ...retry, when: retry.when && true }),
      delay: typeof delay === 'function' ? true : delay,
      debounce: debounce && withoutUndefined({ key: true, wait: debounce.wait }),
      ordered: ordered && withoutUndefined({ key: true, skipFailed: ordered.skipFailed }),
    }),
    unmatched: targetsOf(action)
      .filter((ref) => !present.has(ref))
      .map(refName),
  };
}

function withoutUndefined<const T extends object>(object: T): { -readonly [K in keyof T]: T[K] } {
  return Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined)) as T;
}
