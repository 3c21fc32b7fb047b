import { HooksError } from '../support/errors.js';
import { checkHookClass, type HookClass } from '../registry/hook-class.js';
import type { IHookInterceptor } from '../registry/interceptor.js';
import { quoted, functionName } from '../support/text.js';
import { ownDeclarations } from './declarations.js';

/**
 * Marks a singleton provider that wraps the runs or the actions of these hooks and their
 * subclasses, or of every hook if none is given. The first one registered is outermost.
 */
export function HookInterceptor(
  ...hooks: HookClass[]
): (target: { prototype: IHookInterceptor<any> }) => void {
  return (target: { prototype: object }, key?: unknown): void => {
    if (key !== undefined) {
      throw new HooksError(
        'HOOKS_INVALID_INTERCEPTOR',
        `\`@HookInterceptor\` is on a member of ${quoted(functionName(target.constructor))}. ` +
          'Move it to the class.',
      );
    }
    const owner = `\`@HookInterceptor\` on ${quoted(functionName(target))}`;
    for (const hook of hooks) checkHookClass(owner, hook);

    const declarations = ownDeclarations(target.prototype);
    const earlier = declarations.intercepts;
    const isForAll = hooks.length === 0 || earlier?.length === 0;
    declarations.intercepts = isForAll ? [] : [...hooks, ...(earlier ?? [])];
  };
}
