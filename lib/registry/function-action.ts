import { HooksError } from '../support/errors.js';
import type { Action } from './action.js';
import { checkHookClass, hookNameOf } from './hook-class.js';
import { quoted, functionName, kindOf } from '../support/text.js';
import { readActionOptions } from './action-options.js';

/** What `@HookAction` does for a provider, for the arguments of `HooksService.on`. */
export function functionAction(
  hookClass: unknown,
  handle: unknown,
  given: unknown,
  remove: () => void,
): Action {
  checkHookClass('`on()`', hookClass);
  const owner = `\`on()\` for ${quoted(hookNameOf(hookClass))}`;
  if (typeof handle !== 'function') {
    throw new HooksError(
      'HOOKS_INVALID_ACTION',
      `${owner}: the action must be a function, not ${kindOf(handle)}.`,
    );
  }
  const options = readActionOptions(owner, given, [hookClass]);
  const name = options.name ?? functionName(handle);
  return {
    name,
    module: null,
    refs: [name, handle],
    hooks: [hookClass],
    options,
    source: { scope: 'singleton', instance: { handle } },
    method: 'handle',
    onceState: undefined,
    // So that one-off actions do not pile up.
    onUsed: remove,
  };
}
