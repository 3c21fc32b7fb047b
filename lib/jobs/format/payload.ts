import { SuperJSON } from 'superjson';
import type { HookClass } from '../../registry/hook-class.js';
import { isPlainObject } from '../../support/text.js';
import { payloadTooLarge, PortableCopy } from './portable-copy.js';

/** A hook as superjson writes it: plain JSON, and notes on the values that JSON has no type for. */
export interface Payload {
  readonly json: unknown;
  readonly meta?: { readonly values?: unknown };
}

// An instance of our own, so that what the app registers with superjson cannot change the format.
const serializer = new SuperJSON();
serializer.registerCustom<Buffer, string>(
  {
    isApplicable: (value): value is Buffer => Buffer.isBuffer(value),
    serialize: (buffer) => buffer.toString('base64'),
    deserialize: (base64) => Buffer.from(String(base64), 'base64'),
  },
  'Buffer',
);

/** superjson's paths cannot hold a dot or a backslash, nor the three names that reach a prototype. */
function escapeKey(key: string): string {
  return key.replace(
    /[%.\\]|^(?=(?:__proto__|constructor|prototype)$)./g,
    (character) => `%${character.charCodeAt(0).toString(16)}`,
  );
}

function unescapeKey(key: string): string {
  return key.replace(/%([0-9a-f]{2})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

function reviverOf(hookClass: HookClass): ((data: unknown) => unknown) | undefined {
  const { fromJSON } = hookClass as { fromJSON?: unknown };
  return typeof fromJSON === 'function' ? fromJSON.bind(hookClass) : undefined;
}

export function writePayload(hook: object, hookClass: HookClass, maxBytes: number): Payload {
  const copy = new PortableCopy(escapeKey, maxBytes);
  // A `toJSON` with no `fromJSON` was written for another reader, and may well leave fields out.
  const { toJSON } = hook as { toJSON?: unknown };
  const data =
    typeof toJSON === 'function' && reviverOf(hookClass)
      ? copy.of(toJSON.call(hook))
      : copy.fieldsOf(hook);

  const { json, meta } = serializer.serialize(data);
  const payload = meta?.values ? { json, meta: { values: meta.values } } : { json };
  if (Buffer.byteLength(JSON.stringify(payload)) > maxBytes) throw payloadTooLarge(maxBytes);
  return payload;
}

/** Makes a new hook from a payload that anybody may have written. Throws if it cannot. */
export function readPayload({ json, meta }: Payload, hookClass: HookClass): object {
  const stored = { json, meta: { values: meta?.values } } as Parameters<
    SuperJSON['deserialize']
  >[0];
  const data = new PortableCopy(unescapeKey).of(serializer.deserialize(stored));

  const revive = reviverOf(hookClass);
  const hook: unknown = revive
    ? revive(data)
    : isPlainObject(data) &&
      Object.create(hookClass.prototype, Object.getOwnPropertyDescriptors(data));
  if (hook instanceof hookClass) return hook as object;
  throw new TypeError(
    revive ? '`fromJSON` did not return an instance of its class' : 'The payload is not an object',
  );
}
