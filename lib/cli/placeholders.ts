import type { ModulesContainer } from '@nestjs/core';
import { isClassProvider, type NestModule } from '../nest/discovery/container.js';
import { findDeclarations, INTERCEPTOR_METHODS } from '../nest/discovery/scan-provider.js';
import { lineageOf } from '../registry/hook-class.js';

const ENHANCER_METHODS = ['canActivate', 'intercept', 'transform', 'catch'];

/**
 * Discovery reads instances, but a preview leaves a bare prototype for a class, and nothing for a
 * factory. This gives each the methods that the real instance can be expected to have.
 */
export function addPlaceholders({ providers, controllers, injectables }: NestModule): void {
  for (const wrapper of [...providers.values(), ...controllers.values(), ...injectables.values()]) {
    // A `useValue` has no metatype, and is already what it will be.
    const declared = wrapper.metatype ? findDeclarations(wrapper) : undefined;
    if (!declared) continue;

    const built = isClassProvider(wrapper) ? wrapper.metatype! : undefined;
    const placeholder: object = Object.create((built ?? declared.owner).prototype);
    const methods = declared.declarations.actions.map(({ method }) => method);
    addMethods(placeholder, [...methods, ...INTERCEPTOR_METHODS], built);
    wrapper.instance = placeholder;
  }
}

/** Nest 12 refuses an `APP_GUARD` or the like that lacks its method, even one that it has not built. */
export function addEnhancerMethods(container: ModulesContainer): void {
  for (const { providers, initOnPreview } of container.values()) {
    if (initOnPreview) continue;
    for (const wrapper of providers.values()) {
      if (!isClassProvider(wrapper) || !wrapper.instance) continue;
      addMethods(wrapper.instance, ENHANCER_METHODS, wrapper.metatype!);
    }
  }
}

/** With no class to go by, the target gets them all. */
function addMethods(
  target: object,
  methods: readonly (string | symbol)[],
  type: Function | undefined,
): void {
  for (const method of methods) {
    if (type && !mayHave(type, method)) continue;
    Object.defineProperty(target, method, { value: () => undefined });
  }
}

/** A field such as `handle = () => {}` shows only in the source, until a constructor has run. */
function mayHave(type: Function, method: string | symbol): boolean {
  if (method in type.prototype) return true;
  return lineageOf(type.prototype).some(({ constructor }) =>
    Function.prototype.toString
      .call(constructor)
      .split(/[^\w$]+/)
      .includes(String(method)),
  );
}
