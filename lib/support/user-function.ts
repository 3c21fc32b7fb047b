import { HooksError } from './errors.js';
import { ignore, isThenable } from './eventual.js';
import type { Rule } from './check-options.js';
import { kindOf } from './text.js';

/** Calls a function that the user gave as an option. If it fails, the error says which it was. */
export function callOption<T>(subject: () => string, call: () => unknown, result: Rule): T {
  let value: unknown;
  try {
    value = call();
  } catch (cause) {
    throw new HooksError('HOOKS_INVALID_RETURN', `${subject()} threw. See \`cause\`.`, { cause });
  }
  if (isThenable(value)) Promise.resolve(value).catch(ignore);
  else if (result.accepts(value)) return value as T;
  throw new HooksError(
    'HOOKS_INVALID_RETURN',
    `${subject()} must return ${result.expected}, not ${kindOf(value)}.`,
  );
}
