import { functionName, quoted } from '../support/text.js';

/** Names the class or the member that a decorator is on, for a message. */
export function decoratedName(target: object, key: string | symbol | undefined): string {
  const className = functionName(typeof target === 'function' ? target : target.constructor);
  return quoted(key === undefined ? className : `${className}.${String(key)}`);
}
