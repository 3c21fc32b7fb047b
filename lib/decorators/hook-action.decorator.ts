import { HooksError } from '../support/errors.js';
import type { ActionOptions } from '../registry/action.js';
import { checkHookClass, type HookClass } from '../registry/hook-class.js';
import { isPlainObject } from '../support/text.js';
import { readActionOptions } from '../registry/action-options.js';
import { ownDeclarations, type ActionDeclaration } from './declarations.js';
import { decoratedName } from './decorated-name.js';
import type { ActionFunction, AfterCommitFunction, AfterCommitOptions } from './types.js';

/** Goes on a class whose `handle` takes a `T`, or on a method that does. */
export interface ActionDecorator<T> {
  (target: { prototype: { handle: ActionFunction<T> } }): void;
  (target: object, method: string | symbol, descriptor: { value?: ActionFunction<T> }): void;
}

/** Like `ActionDecorator`, for an action whose result is ignored. */
export interface AfterCommitDecorator<T> {
  (target: { prototype: { handle: AfterCommitFunction<T> } }): void;
  (target: object, method: string | symbol, descriptor: { value?: AfterCommitFunction<T> }): void;
}

/** Attaches a class's `handle`, or a method, to every hook. */
export function HookAction(options?: ActionOptions<object>): ActionDecorator<object>;
/** Attaches a class's `handle`, or a method, to these hooks and their subclasses. */
export function HookAction<Hooks extends HookClass[]>(
  ...hooks: Hooks
): ActionDecorator<Hooks[number]['prototype']>;
/** Attaches an after-commit action to these hooks and their subclasses. It may return anything. */
export function HookAction<Hooks extends HookClass[]>(
  ...hooksAndOptions: [...Hooks, AfterCommitOptions<NoInferring<Hooks>[number]['prototype']>]
): AfterCommitDecorator<Hooks[number]['prototype']>;
/** Attaches a class's `handle`, or a method, to these hooks and their subclasses. */
export function HookAction<Hooks extends HookClass[]>(
  ...hooksAndOptions: [...Hooks, ActionOptions<NoInferring<Hooks>[number]['prototype']>]
): ActionDecorator<Hooks[number]['prototype']>;
export function HookAction(...args: unknown[]): ActionDecorator<any> {
  return (target: object, key?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const onClass = key === undefined;
    const owner = `\`@HookAction\` on ${decoratedName(target, key)}`;
    if (!onClass && !isInstanceMethod(target, key, descriptor)) {
      throw new HooksError(
        'HOOKS_INVALID_ACTION',
        `${owner}: only a class or an instance method can be an action. Make this a method that is not static.`,
      );
    }

    const hasOptions = isPlainObject(args.at(-1));
    const hooks = (hasOptions ? args.slice(0, -1) : args).map((hook) => {
      checkHookClass(owner, hook);
      return hook;
    });
    const options = readActionOptions(owner, hasOptions ? args.at(-1) : {}, hooks);

    const prototype: object = onClass ? (target as Function).prototype : target;
    addInWrittenOrder(prototype, { method: key ?? 'handle', onClass, hooks, options });
  };
}

/** Stacked decorators are applied bottom first, and those of the class last. This undoes that. */
function addInWrittenOrder(prototype: object, declaration: ActionDeclaration): void {
  const { actions } = ownDeclarations(prototype);
  const { method, onClass } = declaration;
  const members = Reflect.ownKeys(prototype);
  const firstLater = actions.findIndex((other) =>
    onClass ? members.indexOf(other.method) >= members.indexOf(method) : other.method === method,
  );
  actions.splice(firstLater < 0 ? actions.length : firstLater, 0, declaration);
}

/** `NoInfer`, for users whose TypeScript is older than 5.4. */
type NoInferring<T> = [T][T extends unknown ? 0 : never];

/** An earlier decorator may have changed the descriptor, but not yet the prototype. */
function isInstanceMethod(
  target: object,
  key: string | symbol,
  descriptor: PropertyDescriptor | undefined,
): boolean {
  const original = Object.getOwnPropertyDescriptor(target, key);
  return (
    typeof target !== 'function' && typeof (descriptor?.value ?? original?.value) === 'function'
  );
}
