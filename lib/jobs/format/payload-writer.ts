import { types } from 'node:util';
import { HooksError } from '../../support/errors.js';
import { ignore, isThenable } from '../../support/eventual.js';
import { quoted, isError, isPlainObject, kindOf } from '../../support/text.js';
import { membersOf } from './class-members.js';
import type { ListedType, ListedTypes } from './listed-types.js';
import { PayloadChecks, type LossListener } from './payload-checks.js';
import {
  ERROR_CLASSES,
  escapeKey,
  fromJsonOf,
  HIDDEN_ERROR_FIELDS,
  TYPED_ARRAYS,
  type Kind,
  type Payload,
} from './payload.js';
import { entrySegment, WalkPosition, type Segment } from './walk-position.js';

/** Stored jobs may be nested this deep, so it can grow but never shrink. */
const MAX_DEPTH = 100;

/** Thrown out of a walk for version 1, which has met something that only version 2 can hold. */
const NEEDS_VERSION_2 = Symbol('NEEDS_VERSION_2');

export interface WriterOptions {
  readonly types: ListedTypes;
  readonly maxBytes: number;
  readonly onLoss: LossListener;
}

export interface WrittenPayload {
  readonly version: 1 | 2;
  readonly payload: Payload;
}

export function payloadTooLarge(maxBytes: number): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `The hook, with its context, is larger than \`defer.maxPayloadBytes\` (${maxBytes}). ` +
      'Put an id in the hook in place of the data, or raise the limit.',
  );
}

/** Writes a value, or a hook of `hookClass`, in the lowest version that can hold it. */
export function writePayload(
  value: unknown,
  hookClass: Function | undefined,
  options: WriterOptions,
): WrittenPayload {
  const write = (version: 1 | 2): WrittenPayload => {
    const position = new WalkPosition(hookClass ? 'hook' : 'context');
    const writer = new PayloadWriter(version, position, options);
    const json = hookClass ? writer.hook(value as object, hookClass) : writer.value(value);
    return {
      version,
      payload: position.notes ? { json, meta: { values: position.notes } } : { json },
    };
  };
  try {
    return write(1);
  } catch (error) {
    if (error !== NEEDS_VERSION_2) throw error;
    return write(2);
  }
}

/** One walk that checks a value and copies it into JSON. What it cannot carry, it refuses by path. */
class PayloadWriter {
  private readonly checks: PayloadChecks;
  /** Where each object was first met, or `null` while nothing may refer to it. Version 2 only. */
  private readonly paths = new Map<object, string | null>();
  /** No more than the bytes of the JSON, so that a huge value is refused before it is all copied. */
  private size = 0;

  constructor(
    private readonly version: 1 | 2,
    private readonly position: WalkPosition,
    private readonly options: WriterOptions,
  ) {
    this.checks = new PayloadChecks(position, options.onLoss);
  }

  hook(hook: object, hookClass: Function): unknown {
    const prototype: object = Object.getPrototypeOf(hook);
    const listed = this.options.types.of(prototype);
    if (listed && (listed.encode || isError(hook))) return this.value(hook);

    const write = (): unknown => {
      const { toJSON } = hook as { toJSON?: unknown };
      const hasFromJson = fromJsonOf(listed?.type ?? hookClass) !== undefined;
      this.paths.set(hook, hasFromJson ? null : this.position.path);
      // A `toJSON` with no `fromJSON` was written for another reader, and may well leave fields out.
      if (hasFromJson && typeof toJSON === 'function') return this.value(toJSON.call(hook));
      this.position.ancestors.push(hook);
      return listed ? this.fields(hook, prototype) : this.plainFields(hook);
    };
    if (prototype === hookClass.prototype) return write();
    return this.writeVersion2(['hook', listed!.name], write);
  }

  /** A replacement is what `toJSON` or `encode` gave for an object. No reference can lead to it. */
  value(value: unknown, isReplacement = false): unknown {
    this.count(typeof value === 'string' ? value.length : 1);
    switch (typeof value) {
      case 'string':
      case 'boolean':
        return value;
      case 'number':
        if (Object.is(value, -0)) return this.position.note('number', '-0');
        return Number.isFinite(value) ? value : this.position.note('number', String(value));
      case 'undefined':
        return this.position.note('undefined', null);
      case 'bigint':
        return this.position.note('bigint', String(value));
      case 'object':
        return value && this.object(value, isReplacement);
      default:
        return this.checks.refuse(kindOf(value));
    }
  }

  private child(segment: Segment, value: unknown): unknown {
    this.position.enter(segment);
    const json = this.value(value);
    this.position.leave();
    return json;
  }

  /** Version 1 writes a copy for each reference. Version 2 keeps every identity. */
  private object(object: object, isReplacement: boolean): unknown {
    const { position } = this;
    const { ancestors } = position;
    if (this.version === 1) {
      if (ancestors.includes(object)) throw NEEDS_VERSION_2;
    } else {
      const path = this.paths.get(object);
      if (path === null || (isReplacement && ancestors.at(-1) === object)) {
        this.checks.refuse(
          'a reference to an object whose `encode`, `toJSON` or `fromJSON` it is part of',
        );
      }
      if (path !== undefined) return position.note('ref', path);
      if (!isReplacement) this.paths.set(object, position.path);
    }
    if (ancestors.length === MAX_DEPTH) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `${position.label} passes the limit of ${MAX_DEPTH} levels of nesting. Flatten it.`,
      );
    }
    ancestors.push(object);
    const prototype: object | null = Object.getPrototypeOf(object);
    const listed = this.options.types.of(prototype);
    const json = listed ? this.listed(object, listed) : this.unlisted(object, prototype);
    ancestors.pop();
    return json;
  }

  private listed(object: object, listed: ListedType): unknown {
    return this.writeVersion2(['type', listed.name], () => {
      if (listed.encode) return this.encoded(object, listed);
      return this.fields(isError(object) ? errorFields(object) : object, listed.type.prototype);
    });
  }

  private encoded(object: object, { name, encode }: ListedType): unknown {
    const fail = (what: string, options?: ErrorOptions): HooksError =>
      new HooksError(
        'HOOKS_UNSERIALIZABLE',
        `The \`encode\` of ${quoted(name)} ${what} for ${this.position.label}. It must return the data at once.`,
        options,
      );
    let encoded: unknown;
    try {
      encoded = encode!(object);
    } catch (cause) {
      throw fail('threw', { cause });
    }
    if (encoded === undefined || typeof encoded === 'function' || isThenable(encoded)) {
      Promise.resolve(encoded).catch(ignore);
      throw fail(`returned ${kindOf(encoded)}`);
    }
    // Until `decode` has run, there is nothing for a reference to lead to.
    const path = this.paths.get(object);
    this.paths.set(object, null);
    const json = this.value(encoded, true);
    if (path === undefined) this.paths.delete(object);
    else this.paths.set(object, path);
    return json;
  }

  private unlisted(object: object, prototype: object | null): unknown {
    const { toJSON } = object as { toJSON?: unknown };
    const isPlain = isPlainObject(object) && !Array.isArray(object);
    if (!isPlain) {
      const json = this.builtIn(object, prototype);
      if (json !== undefined) return json;
    }
    if (typeof toJSON !== 'function') {
      const json = this.plainFields(object);
      if (!isPlain) this.checks.checkLoss(object, object);
      return json;
    }
    const data: unknown = toJSON.call(object);
    if (!isPlain) this.checks.checkLoss(object, data);
    if (Object(data) !== data) this.paths.delete(object);
    return this.value(data, true);
  }

  /** Gives `undefined` for an object that is of none of the language's own kinds. */
  private builtIn(object: object, prototype: object | null): unknown {
    if (Buffer.isBuffer(object))
      return this.position.note(['custom', 'Buffer'], this.base64(object));
    const tag = (object as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
    if (tag === 'URL' && prototype?.constructor.name === 'URL') {
      return this.writeVersion2('URL', () => this.value((object as URL).href));
    }

    const json = this.extensibleBuiltIn(object, prototype, tag);
    if (json !== undefined) this.checks.checkLoss(object, undefined);
    return json;
  }

  /** The built-in kinds whose subclasses arrive as the built-in class. */
  private extensibleBuiltIn(object: object, prototype: object | null, tag: unknown): unknown {
    if (Array.isArray(object)) return this.array(object);
    if (types.isDate(object)) return this.date(object);
    if (types.isSet(object)) return this.set(object);
    if (types.isMap(object)) return this.map(object);

    // For the remaining kinds, a `toJSON` comes first.
    if (typeof (object as { toJSON?: unknown }).toJSON === 'function') return undefined;
    if (types.isRegExp(object)) {
      this.checks.refuseAnyField(object);
      return this.writeVersion2('regexp', () => this.value(`/${object.source}/${object.flags}`));
    }
    if (types.isTypedArray(object) && TYPED_ARRAYS.has(tag as string)) {
      return this.writeVersion2(['typed-array', tag as string], () => this.base64(object));
    }
    return isError(object) ? this.error(object, prototype!) : undefined;
  }

  private date(date: Date): string {
    this.checks.refuseAnyField(date);
    if (Number.isNaN(date.getTime())) this.checks.refuse('an invalid date');
    return this.position.note('Date', Date.prototype.toISOString.call(date));
  }

  private set(set: Set<unknown>): unknown {
    this.checks.refuseAnyField(set);
    return this.position.noteAround('set', () =>
      Array.from(set, (item, index) => this.child(entrySegment('item', index), item)),
    );
  }

  private map(map: ReadonlyMap<unknown, unknown>): unknown {
    this.checks.refuseAnyField(map);
    return this.position.noteAround('map', () =>
      Array.from(map, ([key, item], index) => [
        this.child(entrySegment('key', index), key),
        this.child(entrySegment('value', index), item),
      ]),
    );
  }

  private error(error: Error, prototype: object): unknown {
    const { builtIn } = membersOf(prototype);
    const className = ERROR_CLASSES.has(builtIn) ? builtIn : 'Error';
    return this.writeVersion2(['error', className], () =>
      this.fields(errorFields(error), prototype),
    );
  }

  private array(array: unknown[]): unknown[] {
    const json: unknown[] = [];
    let mayHaveHoles = false;
    for (let index = 0; index < array.length; index++) {
      mayHaveHoles ||= array[index] === undefined;
      json.push(this.child(index, array[index]));
    }
    // Listing the keys of a long array costs many times as much as counting its values.
    const mayHaveFields =
      mayHaveHoles ||
      Object.values(array).length !== array.length ||
      Object.getOwnPropertySymbols(array).length > 0;
    if (mayHaveFields) this.checks.refuseAnyField(array, /^\d+$/);
    return json;
  }

  private base64({ buffer, byteOffset, byteLength }: ArrayBufferView): string {
    this.count(byteLength);
    return Buffer.from(buffer, byteOffset, byteLength).toString('base64');
  }

  /** Writes an object that will arrive as a plain one. */
  private plainFields(object: object): object {
    this.checks.refuseHiddenState(object);
    return this.fields(object, undefined);
  }

  /**
   * An instance that keeps its class is given with its `prototype`. It may leave behind a field
   * that cannot be carried. Any other object is refused for such a field.
   */
  private fields(object: object, prototype: object | undefined): object {
    for (const key of Object.getOwnPropertySymbols(object)) {
      if (!Object.prototype.propertyIsEnumerable.call(object, key)) continue;
      if (prototype) this.checks.reportSkippedField(prototype, key);
      else this.checks.refuseField(object, key);
    }
    const json: Record<string, unknown> = {};
    for (const key of Object.keys(object)) {
      const value = (object as Record<string, unknown>)[key];
      const escaped = escapeKey(key);
      this.count(key.length);
      if (prototype && typeof value === 'function') this.checks.reportSkippedField(prototype, key);
      else json[escaped] = this.child(escaped, value);
    }
    return json;
  }

  /** Writes a value of a kind that version 1 does not have. */
  private writeVersion2(kind: Kind, write: () => unknown): unknown {
    if (this.version === 1) throw NEEDS_VERSION_2;
    return this.position.noteAround(kind, write);
  }

  private count(bytes: number): void {
    this.size += bytes;
    if (this.size > this.options.maxBytes) throw payloadTooLarge(this.options.maxBytes);
  }
}

function errorFields(error: Error): object {
  const hidden = HIDDEN_ERROR_FIELDS.filter((key) => key in error);
  const entries = ['name', ...hidden].map((key) => [key, Reflect.get(error, key)]);
  return { ...Object.fromEntries(entries), ...(error as object) };
}
