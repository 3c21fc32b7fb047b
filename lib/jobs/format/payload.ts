/** A value as plain JSON, with notes on the parts that JSON has no type for. */
export interface Payload {
  readonly json: unknown;
  readonly meta?: { readonly values?: Notes };
}

/** How to read a value, such as `'Date'` or `['type', 'Order']`. */
export type Kind = string | readonly [string, string];

/** The kind of one value, and the notes on what is inside it. */
export type Note = readonly [Kind, Notes?];

/** The note on a value itself, or those on its parts, by dotted path. */
export type Notes = Note | Record<string, Note>;

/** The path by which a reference names the whole value. */
export const ROOT_PATH = '$';

const NEEDS_ESCAPE = /[%.\\]|^(?=(?:__proto__|constructor|prototype)$)./;
const ALL_TO_ESCAPE = new RegExp(NEEDS_ESCAPE, 'g');

/** A path cannot hold a dot or a backslash, nor the three names that reach a prototype. */
export function escapeKey(key: string): string {
  if (!NEEDS_ESCAPE.test(key)) return key;
  return key.replace(ALL_TO_ESCAPE, (character) => `%${character.charCodeAt(0).toString(16)}`);
}

export function unescapeKey(key: string): string {
  if (!key.includes('%')) return key;
  return key.replace(/%([0-9a-f]{2})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

/** A hook class's own way back from what its `toJSON()` gave, if it has one. */
export function fromJsonOf(hookClass: Function): ((data: unknown) => unknown) | undefined {
  const { fromJSON } = hookClass as { fromJSON?: unknown };
  return typeof fromJSON === 'function' ? fromJSON.bind(hookClass) : undefined;
}

function byName<T extends Function>(...classes: T[]): ReadonlyMap<string, T> {
  return new Map(classes.map((builtIn) => [builtIn.name, builtIn]));
}

export const ERROR_CLASSES = byName<Function>(
  Error,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
);

export const TYPED_ARRAYS = byName<new (buffer: ArrayBuffer) => ArrayBufferView>(
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
);

/** What an error holds without listing it among its fields. */
export const HIDDEN_ERROR_FIELDS = ['message', 'stack', 'cause', 'errors'];

function isDigit(character: string): boolean {
  return character >= '0' && character <= '9';
}

/** V8 stores the numeric keys of an object sparsely for good, once it has had an index this high. */
const SPARSE_INDEX = 2 ** 30;

/**
 * Call this before giving `keys` to a new object. V8 would set aside 12 kB for a lone key such as
 * `1000`, so a small payload of many such objects would fill the heap.
 */
export function prepareForKeys(object: object, keys: readonly string[]): void {
  // Numeric keys are always listed first.
  if (keys.length === 0 || !isDigit(keys[0].charAt(0))) return;
  Reflect.defineProperty(object, SPARSE_INDEX, { configurable: true });
  Reflect.deleteProperty(object, SPARSE_INDEX);
}
