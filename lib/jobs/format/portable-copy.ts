import { types } from 'node:util';
import { HooksError } from '../../support/errors.js';
import { quoted, kindOf } from '../../support/text.js';

/** Stored jobs may be nested this deep, so it can grow but never shrink. */
const DEEPEST_NESTING = 100;

/** How `#private` members show in a class's source, as written or as tsc, swc and Babel lower them. */
const USES_PRIVATE_MEMBERS = /this\s*\??\.#|class_?private_?(?:field|method)/i;

const usesPrivateMembers = new WeakMap<object, boolean>();

export function payloadTooLarge(maxBytes: number): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `The hook is larger than \`defer.maxPayloadBytes\` (${maxBytes}). ` +
      'Put an id in the hook in place of the data, or raise the limit.',
  );
}

/**
 * Copies a value into the few types that a job can hold, and refuses the rest by its path. A
 * serializer would quietly drop a function or a cycle, and the job would run on less than it was given.
 */
export class PortableCopy {
  private readonly path: string[] = [];
  private readonly ancestors = new Set<object>();
  /** No more than the bytes of the JSON, so that a huge value is refused before it is all copied. */
  private size = 0;

  constructor(
    private readonly mapKey: (key: string) => string,
    private readonly maxBytes = Infinity,
  ) {}

  of(value: unknown): unknown {
    this.count(typeof value === 'string' ? value.length : 1);
    if (typeof value === 'function' || typeof value === 'symbol') this.refuse(kindOf(value));
    return typeof value === 'object' && value !== null
      ? this.inside(value, () => this.ofObject(value))
      : value;
  }

  /** Copies an object's fields, even if it has a `toJSON`. */
  fieldsOf(object: object): unknown {
    return this.inside(object, () => this.ofFields(object));
  }

  private inside(object: object, copy: () => unknown): unknown {
    if (this.ancestors.has(object)) this.refuse('a reference to an object that contains it');
    if (this.ancestors.size === DEEPEST_NESTING) {
      throw new HooksError(
        'HOOKS_LIMIT',
        `${this.where()} passes the limit of ${DEEPEST_NESTING} levels of nesting. Flatten it.`,
      );
    }
    this.ancestors.add(object);
    const result = copy();
    this.ancestors.delete(object);
    return result;
  }

  private ofObject(value: object): unknown {
    if (Buffer.isBuffer(value)) {
      this.count(value.length);
      return Buffer.from(value);
    }
    if (Array.isArray(value)) {
      this.refuseFields(value, (key) => typeof key === 'string' && /^\d+$/.test(key));
      return Array.from(value, (item, index) => this.at(`[${index}]`, item));
    }
    if (types.isDate(value)) {
      this.refuseFields(value);
      return Number.isNaN(value.getTime()) ? this.refuse('an invalid date') : new Date(value);
    }
    if (types.isSet(value)) {
      this.refuseFields(value);
      return new Set(Array.from(value, (item, index) => this.at(`<item ${index}>`, item)));
    }
    if (types.isMap(value)) {
      this.refuseFields(value);
      return new Map(
        Array.from(value, ([key, item], index) => [
          this.at(`<key ${index}>`, key),
          this.at(`<value ${index}>`, item),
        ]),
      );
    }
    const { toJSON } = value as { toJSON?: unknown };
    if (typeof toJSON === 'function') return this.of(toJSON.call(value));
    return this.ofFields(value);
  }

  private ofFields(object: object): object {
    if (Object.prototype.toString.call(object) !== '[object Object]') this.refuse(kindOf(object));
    if (hasPrivateMembers(Object.getPrototypeOf(object))) {
      this.refuse(`${kindOf(object)}, which has #private members`);
    }
    this.refuseFields(object, (key) => typeof key === 'string');
    // `fromEntries` defines its keys, where an assignment to `__proto__` would set the prototype.
    return Object.fromEntries(
      Object.entries(object).map(([key, value]) => {
        this.count(key.length);
        return [this.mapKey(key), this.at(`.${key}`, value)];
      }),
    );
  }

  private refuseFields(
    object: object,
    isCarried = (_key: string | symbol): boolean => false,
  ): void {
    for (const key of Reflect.ownKeys(object)) {
      if (isCarried(key) || !Object.prototype.propertyIsEnumerable.call(object, key)) continue;
      this.path.push(`.${String(key)}`);
      this.refuse(typeof key === 'symbol' ? 'keyed by a symbol' : `a field on ${kindOf(object)}`);
    }
  }

  private at(segment: string, value: unknown): unknown {
    this.path.push(segment);
    const copy = this.of(value);
    this.path.pop();
    return copy;
  }

  private count(bytes: number): void {
    this.size += bytes;
    if (this.size > this.maxBytes) throw payloadTooLarge(this.maxBytes);
  }

  private where(): string {
    return quoted(`hook${this.path.join('')}`);
  }

  private refuse(what: string): never {
    throw new HooksError(
      'HOOKS_UNSERIALIZABLE',
      `${this.where()} is ${what}; a job cannot carry that. Leave it out, or give the hook class ` +
        'a `toJSON()` and a static `fromJSON()`.',
    );
  }
}

/** Nothing can read such members from outside, so the source of the class is all there is to go by. */
function hasPrivateMembers(prototype: object | null): boolean {
  if (prototype === null) return false;
  let answer = usesPrivateMembers.get(prototype);
  if (answer === undefined) {
    const owner: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
    const source = typeof owner === 'function' ? Function.prototype.toString.call(owner) : '';
    answer =
      USES_PRIVATE_MEMBERS.test(source) || hasPrivateMembers(Object.getPrototypeOf(prototype));
    usesPrivateMembers.set(prototype, answer);
  }
  return answer;
}
