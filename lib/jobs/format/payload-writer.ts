import { types } from 'node:util';
import { HooksError } from '../../support/errors.js';
import { ignore, isThenable } from '../../support/eventual.js';
import { quoted, functionName, isError, isPlainObject, kindOf } from '../../support/text.js';
import { membersOf } from './class-members.js';
import type { ListedType, ListedTypes } from './listed-types.js';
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
const DEEPEST_NESTING = 100;

/** Thrown out of a walk for version 1, which has met something that only version 2 can hold. */
const NEEDS_VERSION_2 = Symbol('NEEDS_VERSION_2');

export interface WriterOptions {
  readonly types: ListedTypes;
  readonly maxBytes: number;
  /** Told that instances of a class arrive as less than they are. It may throw. */
  onLoss(prototype: object, describe: () => string): void;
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
    const at = new WalkPosition(hookClass ? 'hook' : 'context');
    const writer = new PayloadWriter(version, at, options);
    const json = hookClass ? writer.hook(value as object, hookClass) : writer.value(value);
    return { version, payload: at.notes ? { json, meta: { values: at.notes } } : { json } };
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
  private readonly ancestors: object[] = [];
  /** Where each object was first met, or `null` while nothing may refer to it. Version 2 only. */
  private readonly paths = new Map<object, string | null>();
  /** No more than the bytes of the JSON, so that a huge value is refused before it is all copied. */
  private size = 0;

  constructor(
    private readonly version: 1 | 2,
    private readonly at: WalkPosition,
    private readonly options: WriterOptions,
  ) {}

  hook(hook: object, hookClass: Function): unknown {
    const prototype: object = Object.getPrototypeOf(hook);
    const listed = this.options.types.of(prototype);
    if (listed && (listed.encode || isError(hook))) return this.value(hook);

    const write = (): unknown => {
      const { toJSON } = hook as { toJSON?: unknown };
      const hasFromJson = fromJsonOf(listed?.type ?? hookClass) !== undefined;
      this.paths.set(hook, hasFromJson ? null : this.at.path);
      // A `toJSON` with no `fromJSON` was written for another reader, and may well leave fields out.
      if (hasFromJson && typeof toJSON === 'function') return this.value(toJSON.call(hook));
      this.ancestors.push(hook);
      return listed ? this.fields(hook, prototype) : this.onlyFields(hook);
    };
    return prototype === hookClass.prototype ? write() : this.novel(['hook', listed!.name], write);
  }

  /** A `standIn` is written in the place of another object, so no reference can lead to it. */
  value(value: unknown, standIn = false): unknown {
    this.count(typeof value === 'string' ? value.length : 1);
    switch (typeof value) {
      case 'string':
      case 'boolean':
        return value;
      case 'number':
        if (Object.is(value, -0)) return this.at.note('number', '-0');
        return Number.isFinite(value) ? value : this.at.note('number', String(value));
      case 'undefined':
        return this.at.note('undefined', null);
      case 'bigint':
        return this.at.note('bigint', String(value));
      case 'object':
        return value && this.object(value, standIn);
      default:
        return this.refuse(kindOf(value));
    }
  }

  private child(segment: Segment, value: unknown): unknown {
    this.at.segments.push(segment);
    const json = this.value(value);
    this.at.segments.pop();
    return json;
  }

  /** Version 1 writes a copy for each reference. Version 2 keeps every identity. */
  private object(object: object, standIn: boolean): unknown {
    const { ancestors, at } = this;
    if (this.version === 1) {
      if (ancestors.includes(object)) throw NEEDS_VERSION_2;
    } else {
      const path = this.paths.get(object);
      if (path === null || (standIn && ancestors.at(-1) === object)) {
        this.refuse(
          'a reference to an object whose `encode`, `toJSON` or `fromJSON` it is part of',
        );
      }
      if (path !== undefined) return at.note('ref', path);
      if (!standIn) this.paths.set(object, at.path);
    }
    if (ancestors.length === DEEPEST_NESTING) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `${at.label} passes the limit of ${DEEPEST_NESTING} levels of nesting. Flatten it.`,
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
    return this.novel(['type', listed.name], () => {
      if (listed.encode) return this.encoded(object, listed);
      return this.fields(isError(object) ? errorFields(object) : object, listed.type.prototype);
    });
  }

  private encoded(object: object, { name, encode }: ListedType): unknown {
    const fail = (what: string, options?: ErrorOptions): HooksError =>
      new HooksError(
        'HOOKS_UNSERIALIZABLE',
        `The \`encode\` of ${quoted(name)} ${what} for ${this.at.label}. It must return the data at once.`,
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
      const json = this.onlyFields(object);
      if (!isPlain) this.checkLoss(object, object);
      return json;
    }
    const standIn: unknown = toJSON.call(object);
    if (!isPlain) this.checkLoss(object, standIn);
    if (Object(standIn) !== standIn) this.paths.delete(object);
    return this.value(standIn, true);
  }

  /** Gives `undefined` for an object that is of none of the language's own kinds. */
  private builtIn(object: object, prototype: object | null): unknown {
    const { at } = this;
    if (Buffer.isBuffer(object)) return at.note(['custom', 'Buffer'], this.base64(object));
    const tag = (object as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
    if (tag === 'URL' && prototype?.constructor.name === 'URL') {
      return this.novel('URL', () => this.value((object as URL).href));
    }

    let json: unknown;
    if (Array.isArray(object)) json = this.array(object);
    else if (types.isDate(object)) {
      this.refuseFields(object);
      if (Number.isNaN(object.getTime())) this.refuse('an invalid date');
      json = at.note('Date', Date.prototype.toISOString.call(object));
    } else if (types.isSet(object)) {
      this.refuseFields(object);
      json = at.noteAround('set', () =>
        Array.from(object, (item, index) => this.child(entrySegment('item', index), item)),
      );
    } else if (types.isMap(object)) {
      this.refuseFields(object);
      json = at.noteAround('map', () =>
        Array.from(object, ([key, item], index) => [
          this.child(entrySegment('key', index), key),
          this.child(entrySegment('value', index), item),
        ]),
      );
    } else if (typeof (object as { toJSON?: unknown }).toJSON === 'function') return undefined;
    else if (types.isRegExp(object)) {
      this.refuseFields(object);
      json = this.novel('regexp', () => this.value(`/${object.source}/${object.flags}`));
    } else if (types.isTypedArray(object) && TYPED_ARRAYS.has(tag as string)) {
      json = this.novel(['typed-array', tag as string], () => this.base64(object));
    } else if (isError(object)) {
      const { builtIn } = membersOf(prototype!);
      const kind = ERROR_CLASSES.has(builtIn) ? builtIn : 'Error';
      json = this.novel(['error', kind], () => this.fields(errorFields(object), prototype!));
    } else return undefined;
    this.checkLoss(object, undefined);
    return json;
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
    if (mayHaveFields) this.refuseFields(array, /^\d+$/);
    return json;
  }

  private base64({ buffer, byteOffset, byteLength }: ArrayBufferView): string {
    this.count(byteLength);
    return Buffer.from(buffer, byteOffset, byteLength).toString('base64');
  }

  /** The fields of an object that has to be nothing but those. */
  private onlyFields(object: object): object {
    if (Object.prototype.toString.call(object) !== '[object Object]') this.refuse(kindOf(object));
    const prototype: object | null = Object.getPrototypeOf(object);
    if (prototype && membersOf(prototype).hasPrivateMembers) {
      this.refuse(`${kindOf(object)}, which has #private members`);
    }
    return this.fields(object, undefined);
  }

  /** An instance that keeps its class, `owner`, can do without the fields that cannot be carried. */
  private fields(object: object, owner: object | undefined): object {
    const leaveOut = (key: string | symbol): void =>
      this.lose(owner!, `its field ${quoted(String(key))}`, 'with `encode` and `decode`');
    for (const key of Object.getOwnPropertySymbols(object)) {
      if (!Object.prototype.propertyIsEnumerable.call(object, key)) continue;
      if (owner) leaveOut(key);
      else this.refuseField(object, key);
    }
    const json: Record<string, unknown> = {};
    for (const key of Object.keys(object)) {
      const value = (object as Record<string, unknown>)[key];
      const escaped = escapeKey(key);
      this.count(key.length);
      if (owner && typeof value === 'function') leaveOut(key);
      else json[escaped] = this.child(escaped, value);
    }
    return json;
  }

  /** Looks for what an unlisted instance has and `arrival`, if it is written as that, has not. */
  private checkLoss(object: object, arrival: unknown): void {
    const prototype: object | null = Object.getPrototypeOf(object);
    if (!prototype) return;
    const { behaviour, hasPrivateMembers, builtIn } = membersOf(prototype);
    let lost = behaviour;
    if (!lost && arrival !== undefined) {
      const kept = new Set(Object.keys(Object(arrival)));
      const field = Object.getOwnPropertyNames(object).find((key) => !kept.has(key));
      lost = field === undefined ? undefined : `the field ${quoted(field)}`;
    }
    if (!lost) return;
    const isFieldsOnly = !hasPrivateMembers && (builtIn === 'Object' || isError(object));
    const isValue = arrival !== undefined && Object(arrival) !== arrival;
    this.lose(prototype, lost, isFieldsOnly && !isValue ? '' : 'with `encode` and `decode`');
  }

  private lose(prototype: object, what: string, how: string): void {
    this.options.onLoss(prototype, () => {
      const name = quoted(functionName(this.ancestors.at(-1)!.constructor));
      return (
        `${this.at.label} is an instance of ${name}, which reaches a job without ${what}. ` +
        `List ${name} in \`defer.types\`${how && `, ${how}`}.`
      );
    });
  }

  /** Writes a value of a kind that version 1 does not have. */
  private novel(kind: Kind, write: () => unknown): unknown {
    if (this.version === 1) throw NEEDS_VERSION_2;
    return this.at.noteAround(kind, write);
  }

  private refuseFields(object: object, except?: RegExp): void {
    for (const key of Reflect.ownKeys(object)) {
      if (typeof key === 'string' && except?.test(key)) continue;
      if (Object.prototype.propertyIsEnumerable.call(object, key)) this.refuseField(object, key);
    }
  }

  private refuseField(object: object, key: string | symbol): never {
    this.at.segments.push(escapeKey(String(key)));
    this.refuse(typeof key === 'symbol' ? 'keyed by a symbol' : `a field on ${kindOf(object)}`);
  }

  private count(bytes: number): void {
    this.size += bytes;
    if (this.size > this.options.maxBytes) throw payloadTooLarge(this.options.maxBytes);
  }

  private refuse(what: string): never {
    throw new HooksError(
      'HOOKS_UNSERIALIZABLE',
      `${this.at.label} is ${what}; a job cannot carry that. Leave it out, or list the class ` +
        'that holds it in `defer.types`, with `encode` and `decode` if need be.',
    );
  }
}

function errorFields(error: Error): object {
  const hidden = HIDDEN_ERROR_FIELDS.filter((key) => key in error);
  const entries = ['name', ...hidden].map((key) => [key, Reflect.get(error, key)]);
  return { ...Object.fromEntries(entries), ...(error as object) };
}
