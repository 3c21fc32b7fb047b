import { types } from 'node:util';
import { HooksError } from '../../support/errors.js';
import { ignore, isThenable } from '../../support/eventual.js';
import { quoted, isError, isPlainObject, kindOf } from '../../support/text.js';
import { ByteBudget, PayloadTooLargeError } from './byte-budget.js';
import { membersOf } from './class-members.js';
import type { ListedType, ListedTypes } from './listed-types.js';
import { PayloadChecks, type LossListener } from './payload-checks.js';
import {
  ERROR_CLASSES,
  escapeKey,
  fromJsonOf,
  HIDDEN_ERROR_FIELDS,
  prepareForKeys,
  TYPED_ARRAYS,
  type Kind,
} from './payload.js';
import { entrySegment, pathOf, WalkPosition, type Place, type Segment } from './walk-position.js';
import { WrittenPayload } from './written-payload.js';

/** Stored jobs may be nested this deep, so it can grow but never shrink. */
const MAX_DEPTH = 100;

/** Thrown out of a walk for version 1, which has met something that only version 2 can hold. */
const NEEDS_VERSION_2 = Symbol('NEEDS_VERSION_2');

export interface WriterOptions {
  readonly types: ListedTypes;
  readonly maxBytes: number;
  readonly onLoss: LossListener;
}

/**
 * Writes a value, or a hook of `hookClass`, in the lowest version that can hold it. `bytesUsed` is
 * how much of the limit the job's context has taken.
 */
export function writePayload(
  value: unknown,
  hookClass: Function | undefined,
  options: WriterOptions,
  bytesUsed: number,
): WrittenPayload {
  const rootName = hookClass ? 'hook' : 'context';
  let tooLarge: PayloadTooLargeError | undefined;
  try {
    return new PayloadWriter(1, rootName, options, bytesUsed).write(value, hookClass);
  } catch (error) {
    if (error instanceof PayloadTooLargeError) tooLarge = error;
    else if (error !== NEEDS_VERSION_2) throw error;
  }

  // Version 1 copies shared objects, so it can pass the limit before it meets the part that needs
  // version 2. That version copies nothing twice, and may still fit.
  const writer = new PayloadWriter(2, rootName, options, bytesUsed);
  const written = writer.write(value, hookClass);
  if (tooLarge && !writer.needsVersion2) throw tooLarge;
  return written;
}

/** One walk that checks a value and copies it into JSON. What it cannot carry, it refuses by path. */
export class PayloadWriter {
  /** Whether the walk has met a cycle, or a kind that version 1 does not have. */
  needsVersion2 = false;
  private readonly budget: ByteBudget;
  private readonly position: WalkPosition;
  private readonly checks: PayloadChecks;
  /** Where each object was first met, or `null` while nothing may refer to it. Version 2 only. */
  private readonly places = new Map<object, Place | null>();

  constructor(
    private readonly version: 1 | 2,
    rootName: string,
    private readonly options: WriterOptions,
    bytesUsed: number,
  ) {
    this.budget = new ByteBudget(options.maxBytes, bytesUsed);
    this.position = new WalkPosition(rootName, this.budget);
    this.checks = new PayloadChecks(this.position, options.onLoss);
  }

  write(value: unknown, hookClass: Function | undefined): WrittenPayload {
    const json = hookClass ? this.hook(value as object, hookClass) : this.value(value);
    const { notes } = this.position;
    const payload = notes ? { json, meta: { values: notes } } : { json };
    return new WrittenPayload(this.version, payload, this.budget.mostBytes);
  }

  private hook(hook: object, hookClass: Function): unknown {
    const prototype: object = Object.getPrototypeOf(hook);
    const listed = this.options.types.of(prototype);
    if (listed && (listed.encode || isError(hook))) return this.value(hook);

    const write = (): unknown => {
      const { toJSON } = hook as { toJSON?: unknown };
      const hasFromJson = fromJsonOf(listed?.type ?? hookClass) !== undefined;
      this.places.set(hook, hasFromJson ? null : this.position.place);
      // A `toJSON` with no `fromJSON` was written for another reader, and may well leave fields out.
      if (hasFromJson && typeof toJSON === 'function') return this.value(toJSON.call(hook));
      this.position.ancestors.push(hook);
      return listed ? this.fields(hook, prototype) : this.plainFields(hook);
    };
    if (prototype === hookClass.prototype) return write();
    return this.writeVersion2(['hook', listed!.name], write);
  }

  /** A replacement is what `toJSON` or `encode` gave for an object. No reference can lead to it. */
  private value(value: unknown, isReplacement = false): unknown {
    switch (typeof value) {
      case 'string':
        return this.text(value);
      case 'boolean':
        return this.literal(value);
      case 'number':
        if (isJsonNumber(value)) return this.literal(value);
        return this.position.note('number', this.text(value === 0 ? '-0' : String(value)));
      case 'undefined':
        return this.position.note('undefined', this.literal(null));
      case 'bigint':
        this.budget.checkDigits(value);
        return this.position.note('bigint', this.text(String(value)));
      case 'object':
        return value === null ? this.literal(null) : this.object(value, isReplacement);
      default:
        return this.checks.refuseValue(value);
    }
  }

  private text(text: string): string {
    this.budget.spend(text.length + '""'.length);
    return text;
  }

  private literal<T extends number | boolean | null>(value: T): T {
    this.budget.spend(1);
    return value;
  }

  private child(segment: Segment, value: unknown): unknown {
    // Most values need no note and cannot be refused, so they need no place either.
    if (typeof value === 'string') return this.text(value);
    if (typeof value === 'number' && isJsonNumber(value)) return this.literal(value);
    this.position.enter(segment);
    const json = this.value(value);
    this.position.leave();
    return json;
  }

  /** Version 1 writes a copy for each reference. Version 2 keeps every identity. */
  private object(object: object, isReplacement: boolean): unknown {
    const { position } = this;
    const { ancestors } = position;
    if (!this.needsVersion2 && ancestors.includes(object)) this.requireVersion2();
    if (this.version === 2) {
      const place = this.places.get(object);
      if (place === null || (isReplacement && ancestors.at(-1) === object)) {
        this.checks.refuse(
          'a reference to an object whose `encode`, `toJSON` or `fromJSON` it is part of',
        );
      }
      if (place) return position.note('ref', this.text(pathOf(place)));
      if (!isReplacement) this.places.set(object, position.place);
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
    const { place } = position;
    try {
      const json = listed ? this.listed(object, listed) : this.unlisted(object, prototype);
      ancestors.pop();
      return json;
    } catch (error) {
      throw listed ? error : this.checks.explain(error, object, place);
    }
  }

  private listed(object: object, listed: ListedType): unknown {
    const write = (): unknown => {
      if (listed.encode) return this.encoded(object, listed);
      return this.fields(isError(object) ? errorFields(object) : object, listed.type.prototype);
    };
    return this.writeVersion2(['type', listed.name], () =>
      this.checks.insideListed(object, listed, write),
    );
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
    const place = this.places.get(object);
    this.places.set(object, null);
    const json = this.value(encoded, true);
    if (place === undefined) this.places.delete(object);
    else this.places.set(object, place);
    return json;
  }

  private unlisted(object: object, prototype: object | null): unknown {
    // The most common instance by far, and one that has nothing to lose.
    if (prototype === Date.prototype && types.isDate(object)) return this.date(object);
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
    if (Object(data) !== data) this.places.delete(object);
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
    return this.position.note('Date', this.text(Date.prototype.toISOString.call(date)));
  }

  private set(set: Set<unknown>): unknown {
    this.checks.refuseAnyField(set);
    this.budget.spend(set.size + 1);
    return this.position.noteAround('set', () =>
      Array.from(set, (item, index) => this.child(entrySegment('item', index), item)),
    );
  }

  private map(map: ReadonlyMap<unknown, unknown>): unknown {
    this.checks.refuseAnyField(map);
    this.budget.spend(map.size * '[,],'.length + 1);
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
    // The brackets and the commas, paid first so that a huge array is not even begun.
    this.budget.spend(array.length + 1);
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
    this.budget.spend(Math.ceil(byteLength / 3) * 4 + '""'.length);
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
    const keys = Object.keys(object);
    const json: Record<string, unknown> = {};
    prepareForKeys(json, keys);
    this.budget.spend(1);
    for (const key of keys) {
      const value = (object as Record<string, unknown>)[key];
      if (prototype && typeof value === 'function') {
        this.checks.reportSkippedField(prototype, key);
        continue;
      }
      this.budget.spend(key.length + '"":,'.length);
      const escaped = escapeKey(key);
      json[escaped] = this.child(escaped, value);
    }
    return json;
  }

  /** Writes a value of a kind that version 1 does not have. */
  private writeVersion2(kind: Kind, write: () => unknown): unknown {
    this.requireVersion2();
    return this.position.noteAround(kind, write);
  }

  private requireVersion2(): void {
    if (this.version === 1) throw NEEDS_VERSION_2;
    this.needsVersion2 = true;
  }
}

function isJsonNumber(value: number): boolean {
  return Number.isFinite(value) && !Object.is(value, -0);
}

function errorFields(error: Error): object {
  const hidden = HIDDEN_ERROR_FIELDS.filter((key) => key in error);
  const entries = ['name', ...hidden].map((key) => [key, Reflect.get(error, key)]);
  return { ...Object.fromEntries(entries), ...(error as object) };
}
