import type { ActionOptions } from '../registry/action.js';
import { lineageOf, type HookClass } from '../registry/hook-class.js';

/** One use of `@HookAction`. */
export interface ActionDeclaration {
  readonly method: string | symbol;
  /** Whether the decorator is on the class, rather than on the method. */
  readonly onClass: boolean;
  readonly hooks: readonly HookClass[];
  readonly options: ActionOptions;
}

/** What the decorators on a class say. */
export interface Declarations {
  actions: ActionDeclaration[];
  /** The hooks of `@HookInterceptor`. Empty for all hooks. */
  intercepts?: readonly HookClass[];
}

// Kept on the prototype, not on the method, which another decorator may replace.
const DECLARATIONS = Symbol.for('nest-hooks:declarations');

let declaringClasses = 0;

/** The record that the decorators of a class write to. */
export function ownDeclarations(prototype: object): Declarations {
  if (!Reflect.hasOwnMetadata(DECLARATIONS, prototype)) {
    Reflect.defineMetadata(DECLARATIONS, { actions: [] }, prototype);
    declaringClasses++;
  }
  return Reflect.getOwnMetadata(DECLARATIONS, prototype);
}

/** Whether the decorators have been used on no class but these. */
export function areAllDeclaringClasses(classes: ReadonlySet<Function>): boolean {
  const declaring = [...classes].filter(
    ({ prototype }) => prototype && Reflect.hasOwnMetadata(DECLARATIONS, prototype),
  );
  return declaring.length === declaringClasses;
}

/** What a class declares or inherits. What a subclass says of a method replaces what its base said. */
export function readDeclarations(prototype: object): Declarations | undefined {
  if (!Reflect.hasMetadata(DECLARATIONS, prototype)) return undefined;
  const all: Declarations = { actions: [] };
  for (const ancestor of lineageOf(prototype).toReversed()) {
    const own: Declarations | undefined = Reflect.getOwnMetadata(DECLARATIONS, ancestor);
    if (!own) continue;
    const redeclared = new Set(own.actions.map(({ method }) => method));
    all.actions = [...all.actions.filter(({ method }) => !redeclared.has(method)), ...own.actions];
    all.intercepts = own.intercepts ?? all.intercepts;
  }
  return all;
}
