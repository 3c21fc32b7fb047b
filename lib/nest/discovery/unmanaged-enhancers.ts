import { ApplicationConfig } from '@nestjs/core';
import { areAllDeclaringClasses, readDeclarations } from '../../decorators/declarations.js';
import { lineageOf } from '../../registry/hook-class.js';
import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule } from './container.js';

/** Where `@UseGuards`, `@UseInterceptors`, `@UsePipes` and `@UseFilters` keep their arguments. */
const ENHANCER_KEYS = new Set<unknown>([
  '__guards__',
  '__interceptors__',
  '__pipes__',
  '__exceptionFilters__',
]);
/** Where `@Body(pipe)` and the like keep theirs. */
const PARAMETERS_KEY = '__routeArguments__';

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
  const prototypes = enhancers.flatMap((enhancer) =>
    typeof enhancer === 'object' && enhancer ? (Object.getPrototypeOf(enhancer) ?? []) : [],
  );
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

function enhancersOn(host: Function): unknown[] {
  const enhancers: unknown[] = [];
  // The last link is `Object.prototype`. Each link's `constructor` brings the class's own metadata.
  for (const link of lineageOf(host.prototype).slice(0, -1)) {
    for (const name of Object.getOwnPropertyNames(link)) {
      const member: unknown = Object.getOwnPropertyDescriptor(link, name)!.value;
      if (typeof member !== 'function') continue;
      const keys: unknown[] = Reflect.getOwnMetadataKeys(member);
      if (keys.length === 0) continue;
      for (const key of keys) {
        if (ENHANCER_KEYS.has(key)) enhancers.push(...Reflect.getOwnMetadata(key, member));
      }
      const parameters: Record<string, { pipes?: unknown[] }> | undefined = Reflect.getOwnMetadata(
        PARAMETERS_KEY,
        link.constructor,
        name,
      );
      for (const { pipes } of Object.values(parameters ?? {})) enhancers.push(...(pipes ?? []));
    }
  }
  return enhancers;
}
