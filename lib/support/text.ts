import { types } from 'node:util';

/** Control characters, line separators, and the marks that reorder text on screen. */
const UNPRINTABLE = /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;

/** Makes a user's text safe for one line of a log or a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character === '\n' ? '\\n' : escapeUnit(character),
  );
}

/** One UTF-16 code unit as its escape in JSON. */
export function escapeUnit(unit: string): string {
  return `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Sets a name off in a message. */
export function quoted(name: string): string {
  return `\`${printable(name)}\``;
}

/** The name of a class or function, which a static member may have replaced with anything. */
export function functionName(fn: unknown): string {
  const name: unknown = typeof fn === 'function' ? fn.name : undefined;
  return typeof name === 'string' && name !== '' ? name : 'anonymous';
}

/** Says what a value is without showing what it holds. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (Array.isArray(value)) return 'an array';
  if (typeof value !== 'object') return `a ${typeof value}`;
  return isPlainObject(value)
    ? 'a plain object'
    : `an instance of ${quoted(functionName(Object.getPrototypeOf(value).constructor))}`;
}

/** Whether a value was made by an object literal, in this realm or in another (such as jest's). */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: object | null = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Whether a value is an `Error`, in this realm or in another. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** The class of what was thrown. Unlike its message, this cannot quote a hook's contents. */
export function errorType(error: unknown): string {
  return isError(error) ? functionName(error.constructor) : typeof error;
}

/** What to say of a thrown value. Any object may be, or hold, a hook, so only its kind is told. */
export function errorMessage(error: unknown): string {
  if (isError(error)) return String(error.message);
  return typeof error === 'string' ? error : `${kindOf(error)} was thrown`;
}
