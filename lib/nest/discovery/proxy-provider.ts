import { types } from 'node:util';
import { quoted } from '../../support/text.js';
import type { Wrapper } from './container.js';

export type Warn = (message: string) => void;

/**
 * Whether a provider is a proxy for an instance that exists only in some async context, as a proxy
 * provider of `nestjs-cls` is. Outside that context it has none of its class's methods.
 */
export function isProxyProvider(wrapper: Wrapper, methods: readonly (string | symbol)[]): boolean {
  const { inject, instance } = wrapper;
  return (
    Boolean(inject) && types.isProxy(instance) && !methods.some((key) => methodOf(instance, key))
  );
}

/** An object whose `method` calls that of the instance which the proxy stands for at the time. */
export function forwardTo(
  proxy: object,
  method: string | symbol,
  name: string,
  warn: Warn,
): object {
  return {
    [method]: (...args: unknown[]): unknown => {
      const current = methodOf(proxy, method);
      if (current) return current.apply(proxy, args);
      warn(
        `${quoted(name)} was skipped, since its proxy provider is not resolved where the hook ran. ` +
          'Run the hook in a CLS context, after `cls.proxy.resolve()`, or move the action to an ' +
          'ordinary provider.',
      );
      return undefined;
    },
  };
}

function methodOf(proxy: object, key: string | symbol): Function | undefined {
  try {
    const member: unknown = Reflect.get(proxy, key);
    return typeof member === 'function' ? member : undefined;
  } catch {
    // That is how a strict proxy says that it stands for nothing.
    return undefined;
  }
}
