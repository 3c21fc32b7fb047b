import { ApplicationConfig } from '@nestjs/core';
import { areAllDeclaringClasses, readDeclarations } from '../../decorators/declarations.js';
import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule } from './container.js';
import { enhancersOn } from './nest-metadata.js';

/**
 * Warns of declarations on enhancers that the app made with `new`. They belong to no module, and
 * there may be one for each route, so none of them is the one to run.
 */
export function unmanagedEnhancerWarnings(
  modules: readonly NestModule[],
  found: ReadonlySet<Function>,
): string[] {
  // The search reads every method of the app, so it is made only if a class is missing.
  if (areAllDeclaringClasses(found)) return [];
  const enhancers = [...globalEnhancers(modules), ...hostClasses(modules).flatMap(enhancersOn)];
  const prototypes = enhancers
    .filter((enhancer) => typeof enhancer === 'object' && enhancer !== null)
    .map((instance) => Object.getPrototypeOf(instance))
    .filter((prototype) => prototype !== null);
  return [...new Set<object>(prototypes)]
    .filter((prototype) => !found.has(prototype.constructor) && readDeclarations(prototype))
    .map(
      ({ constructor }) =>
        `${quoted(functionName(constructor))} is made with \`new\`, outside any module, so its ` +
        "`@HookAction` or `@HookInterceptor` has no effect. List it in a module's `providers` too.",
    );
}

function globalEnhancers([module]: readonly NestModule[]): unknown[] {
  const config = module?.providers.get(ApplicationConfig)?.instance as
    ApplicationConfig | undefined;
  if (!config) return [];
  return [
    ...config.getGlobalGuards(),
    ...config.getGlobalInterceptors(),
    ...config.getGlobalPipes(),
    ...config.getGlobalFilters(),
  ];
}

/** Resolvers and gateways are providers, so these count as well as controllers. */
function hostClasses(modules: readonly NestModule[]): Function[] {
  const classes = new Set<Function>();
  for (const { providers, controllers } of modules) {
    for (const wrapper of [...providers.values(), ...controllers.values()]) {
      if (isClassProvider(wrapper) && wrapper.metatype!.prototype) classes.add(wrapper.metatype!);
    }
  }
  return [...classes];
}
