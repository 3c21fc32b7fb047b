import { Scope } from '@nestjs/common';
import { ModuleRef, type DiscoveryService, type ModulesContainer } from '@nestjs/core';

// Nest exports neither type from its root.
export type NestModule = ModulesContainer extends Map<string, infer M> ? M : never;
export type Wrapper = ReturnType<DiscoveryService['getProviders']>[number];

/** Whether Nest has built all that it is going to build of a module ahead of a request. */
export function isBuilt(module: NestModule): boolean {
  for (const wrappers of [module.providers, module.controllers]) {
    for (const wrapper of wrappers.values()) {
      if (isPending(wrapper)) return false;
    }
  }
  return [...module.injectables.values()].every(
    (enhancer) => !isPending(enhancer) || isBuiltForProvider(enhancer, module),
  );
}

/** Nest 10 builds the guard of a provider through a twin of its wrapper, which gets the `initTime`. */
function isBuiltForProvider(enhancer: Wrapper, { providers }: NestModule): boolean {
  return [...providers.values()]
    .flatMap((provider) => provider.getEnhancersMetadata() ?? [])
    .some((twin) => twin.token === enhancer.token && twin.initTime !== undefined);
}

/** Nest sets `initTime` once the constructor has run and the properties are injected. */
function isPending(wrapper: Wrapper): boolean {
  if (wrapper.initTime !== undefined || !wrapper.metatype || wrapper.token === ModuleRef) {
    return false;
  }
  return !wrapper.isAlias && !wrapper.isTransient && !needsRequest(wrapper);
}

/** `isDependencyTreeStatic()` keeps its first answer, so a half-built provider is not asked. */
export function needsRequest(wrapper: Wrapper): boolean {
  return dependsOn(wrapper, ({ scope }) => scope === Scope.REQUEST);
}

/** Whether the provider, or any that it is built from, matches. */
export function dependsOn(
  wrapper: Wrapper | undefined,
  matches: (wrapper: Wrapper) => boolean,
  seen = new Set<Wrapper>(),
): boolean {
  if (!wrapper || seen.has(wrapper)) return false;
  if (matches(wrapper)) return true;
  seen.add(wrapper);
  return [
    ...(wrapper.getCtorMetadata() ?? []),
    ...(wrapper.getPropertiesMetadata() ?? []).map((property) => property.wrapper),
    ...(wrapper.getEnhancersMetadata() ?? []),
  ].some((dependency) => dependsOn(dependency, matches, seen));
}

/** Whether the provider is a class that Nest constructs, rather than a value or a factory. */
export function isClassProvider(wrapper: Wrapper): boolean {
  return Boolean(wrapper.metatype) && !wrapper.inject;
}

/**
 * A `ModuleRef` of our own. The one that the module provides indexes the container on first use,
 * and before Nest 12 it never does so again, so using it early would blind it to lazy modules.
 */
export function createModuleRef(module: NestModule): ModuleRef {
  return new (module.createModuleReferenceType())();
}
