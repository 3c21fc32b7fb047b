import { functionName, quoted } from '../../support/text.js';
import { enhancerDecoratorsOn, hasHandler, isHandler, methodsOf } from './nest-metadata.js';

/**
 * Warns of `@UseGuards` and the like on a class, or on these of its methods, where only hooks call
 * them. On a handler, or a class that has one, the decorator has its usual job to do.
 */
export function ignoredEnhancerWarnings(
  owner: Function,
  hookMethods: readonly (string | symbol)[],
): string[] {
  const className = functionName(owner);
  const warnings: string[] = [];

  const onClass = enhancerDecoratorsOn(owner);
  if (onClass.length > 0 && !hasHandler(owner)) warnings.push(warningOf(onClass, className));

  const methods = methodsOf(owner);
  for (const name of new Set(hookMethods)) {
    const method = methods.get(name);
    if (!method) continue;
    const onMethod = enhancerDecoratorsOn(method);
    if (onMethod.length > 0 && !isHandler(method)) {
      warnings.push(warningOf(onMethod, `${className}.${String(name)}`));
    }
  }
  return warnings;
}

function warningOf(decorators: readonly string[], place: string): string {
  return (
    `Hooks ignore ${decorators.map(quoted).join(' and ')} on ${quoted(place)}: Nest applies ` +
    'guards, interceptors, pipes and filters only to routes, resolvers and message handlers. ' +
    'Use the `when` option to skip an action, or a `@HookInterceptor` to wrap it.'
  );
}
