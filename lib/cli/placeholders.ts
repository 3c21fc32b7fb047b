import { isClassProvider, type NestModule } from '../nest/discovery/container.js';
import { findDeclarations, INTERCEPTOR_METHODS } from '../nest/discovery/scan-provider.js';
import { lineageOf } from '../registry/hook-class.js';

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
    for (const method of [...methods, ...INTERCEPTOR_METHODS]) {
      if (!built || mayHave(built, method)) {
        Object.defineProperty(placeholder, method, { value: () => undefined });
      }
    }
    wrapper.instance = placeholder;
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
