// Every decorator loads this file, and in a unit test one may run before anything of Nest has.
import 'reflect-metadata';
import { HooksError } from '../support/errors.js';
import { isThenable } from '../support/eventual.js';
import { quoted, functionName, isPlainObject, kindOf } from '../support/text.js';

/** A class whose instances are hooks. It may be abstract, or have a private constructor. */
export type HookClass<T = object> = Function & { prototype: T };

/** The options of `@Hook`. */
export interface HookOptions {
  /** Stands for the class name in logs, traces and stored jobs, so it survives a minifier. */
  name?: string;
  /** Warns once for each action that is attached to the hook. A string says what to use instead. */
  deprecated?: boolean | string;
}

const HOOK_OPTIONS = Symbol.for('nest-hooks:hook');

export function setHookOptions(hookClass: HookClass, options: HookOptions): void {
  Reflect.defineMetadata(HOOK_OPTIONS, options, hookClass);
}

/** A subclass is a hook of its own, so these are not inherited. */
export function hookOptionsOf(hookClass: HookClass): HookOptions {
  return Reflect.getOwnMetadata(HOOK_OPTIONS, hookClass) ?? {};
}

export function hookNameOf(hookClass: HookClass): string {
  return hookOptionsOf(hookClass).name ?? functionName(hookClass);
}

/** The prototypes that a hook inherits from, its own first. */
export function lineageOf(prototype: object): object[] {
  const lineage: object[] = [];
  for (let link: object | null = prototype; link; link = Object.getPrototypeOf(link)) {
    lineage.push(link);
  }
  return lineage;
}

/** Refuses anything that cannot be the class of a hook. */
export function checkHookClass(owner: string, value: unknown): asserts value is HookClass {
  if (typeof value === 'function' && value.prototype && value !== Object) return;
  const advice =
    value === undefined
      ? 'A circular import is the usual cause: move the hook class to a file of its own.'
      : `Pass the class itself${Array.isArray(value) ? ', and several as separate arguments' : ''}.`;
  throw new HooksError(
    'HOOKS_INVALID_HOOK',
    `${owner}: expected a hook class, not ${value === Object ? '`Object`' : kindOf(value)}. ${advice}`,
  );
}

/** The prototype by which a hook is matched. Refuses what is not an instance of a class. */
export function prototypeOfHook(hook: unknown): object {
  let problem: string | undefined;
  if (typeof hook === 'function') {
    const name = functionName(hook);
    problem = `the class ${quoted(name)} itself. Pass ${quoted(`new ${name}(…)`)}.`;
  } else if (isThenable(hook)) {
    problem = 'a promise, or anything else with a `then` method. Await it first.';
  } else if (typeof hook !== 'object' || !hook || isPlainObject(hook) || Array.isArray(hook)) {
    problem = `${kindOf(hook)}. Actions are matched by class, so wrap the data in one.`;
  }
  if (!problem) return Object.getPrototypeOf(hook);
  throw new HooksError(
    'HOOKS_INVALID_HOOK',
    `A hook must be an instance of a class, not ${problem}`,
  );
}
