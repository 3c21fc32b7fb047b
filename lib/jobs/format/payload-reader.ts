import { ignore } from '../../support/eventual.js';
import { quoted, isPlainObject, kindOf } from '../../support/text.js';
import { membersOf } from './class-members.js';
import type { ListedType, ListedTypes } from './listed-types.js';
import { toNoteTree, type NoteTree } from './note-tree.js';
import {
  ERROR_CLASSES,
  fromJsonOf,
  HIDDEN_ERROR_FIELDS,
  prepareForKeys,
  TYPED_ARRAYS,
  unescapeKey,
  type Note,
  type Payload,
} from './payload.js';
import { addTarget, resolveReference, type ReferenceTarget } from './reference-target.js';

/** An error whose message quotes nothing of the hook, and so may be logged. */
export class ListedTypeError extends Error {
  constructor(
    message: string,
    /** Whether the worker lacks the type, which one of another release may have. */
    readonly isMissing: boolean,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** Makes a new value, or a hook of `hookClass`, from a payload that anybody may have written. */
export function readPayload(
  { json, meta }: Payload,
  hookClass: Function | undefined,
  types: ListedTypes,
  version: number,
): unknown {
  // Only version 2 has references.
  const root: Target = version === 1 ? undefined : {};
  const reader = new PayloadReader(types, root);
  const tree = toNoteTree(meta?.values, json);
  return hookClass ? reader.hook(json, tree, root, hookClass) : reader.value(json, tree, root);
}

type Target = ReferenceTarget | undefined;

export class PayloadReader {
  constructor(
    private readonly types: ListedTypes,
    private readonly root: Target,
  ) {}

  hook(json: unknown, tree: NoteTree | undefined, target: Target, hookClass: Function): object {
    const [kind, inner] = tree?.note ?? [];
    let hook: unknown;
    if (kind?.[0] === 'hook') {
      hook = this.hook(json, toNoteTree(inner, json), target, this.type(kind[1]).type);
    } else if (kind?.[0] === 'type') {
      hook = this.value(json, tree, target);
    } else {
      const fromJson = fromJsonOf(hookClass);
      hook = fromJson
        ? fromJson(this.value(json, tree, target))
        : this.fields(Object.create(hookClass.prototype), json, tree, target);
    }
    if (hook instanceof hookClass) return hook as object;
    throw new TypeError(
      kind ? 'The hook is of another class' : '`fromJSON` did not return an instance of its class',
    );
  }

  value(json: unknown, tree: NoteTree | undefined, target: Target): unknown {
    if (tree?.note) return this.remember(this.noted(json, tree.note, target), target);
    if (typeof json !== 'object' || json === null) return json;
    if (!Array.isArray(json)) return this.fields({}, json, tree, target);
    const array = this.remember<unknown[]>([], target);
    json.forEach((item, index) => array.push(this.part(item, index, tree, target)));
    return array;
  }

  private part(
    json: unknown,
    key: string | number,
    tree: NoteTree | undefined,
    target: Target,
  ): unknown {
    const own = tree?.parts?.get(String(key));
    if (!own && typeof json !== 'object') return json;
    return this.value(json, own, target && addTarget(target, key));
  }

  private noted(json: unknown, [kind, inner]: Note, target: Target): unknown {
    const [family, name] = typeof kind === 'string' ? [kind, ''] : kind;
    const tree = toNoteTree(inner, json);
    switch (family) {
      case 'undefined':
        return undefined;
      case 'number':
        return Number(asString(json));
      case 'bigint':
        return BigInt(asString(json));
      case 'Date':
        return checked(new Date(asString(json)), (date) => !Number.isNaN(date.getTime()));
      case 'custom':
        if (name !== 'Buffer') throw new TypeError('A value does not fit its note');
        return Buffer.from(asString(json), 'base64');
      case 'set': {
        const set = this.remember(new Set(), target);
        asArray(json).forEach((item, index) => set.add(this.part(item, index, tree, target)));
        return set;
      }
      case 'map': {
        const map = this.remember(new Map(), target);
        asArray(json).forEach((entry, index) => {
          const [key, item] = asArray(this.part(entry, index, tree, target));
          map.set(key, item);
        });
        return map;
      }
      case 'ref':
        return resolveReference(this.root, asString(json));
      case 'URL':
        return new URL(asString(json));
      case 'regexp': {
        const end = asString(json).lastIndexOf('/');
        return new RegExp(asString(json).slice(1, end), asString(json).slice(end + 1));
      }
      case 'typed-array': {
        const TypedArray = checked(TYPED_ARRAYS.get(name), Boolean)!;
        return new TypedArray(new Uint8Array(Buffer.from(asString(json), 'base64')).buffer);
      }
      case 'error':
        return this.error(checked(ERROR_CLASSES.get(name), Boolean)!.prototype, json, tree, target);
      case 'type':
        return this.listed(this.type(name), json, tree, target);
      default:
        throw new TypeError('A value is of an unknown kind');
    }
  }

  private listed(
    listed: ListedType,
    json: unknown,
    tree: NoteTree | undefined,
    target: Target,
  ): unknown {
    const { type, name, decode } = listed;
    if (!decode) {
      return membersOf(type.prototype).builtIn === 'Object'
        ? this.fields(Object.create(type.prototype), json, tree, target)
        : this.error(type.prototype, json, tree, target);
    }
    const encoded = this.value(json, tree, target);
    const subject = `the \`decode\` of ${quoted(name)}`;
    let value: unknown;
    try {
      value = decode(encoded);
    } catch (cause) {
      throw new ListedTypeError(`${subject} threw. See \`cause\`.`, false, { cause });
    }
    if (value instanceof type) return value;
    Promise.resolve(value).catch(ignore);
    throw new ListedTypeError(
      `${subject} returned ${kindOf(value)}, not an instance of it.`,
      false,
    );
  }

  private type(name: string): ListedType {
    const listed = this.types.named(name);
    if (listed) return listed;
    throw new ListedTypeError(
      `it holds the type ${quoted(name)}, which \`defer.types\` does not list here. ` +
        'Retry the job on a release that lists it.',
      true,
    );
  }

  private error(
    prototype: object,
    json: unknown,
    tree: NoteTree | undefined,
    target: Target,
  ): object {
    const error: Error = Object.setPrototypeOf(new Error(), prototype);
    this.fields(error, json, tree, target);
    if (error.name === (prototype as Error).name) Reflect.deleteProperty(error, 'name');
    for (const key of HIDDEN_ERROR_FIELDS) {
      if (Object.hasOwn(error, key)) Object.defineProperty(error, key, { enumerable: false });
    }
    return error;
  }

  private fields(
    object: object,
    json: unknown,
    tree: NoteTree | undefined,
    target: Target,
  ): object {
    if (!isPlainObject(json) || tree?.note) throw new TypeError('The payload is not an object');
    this.remember(object, target);
    const storedKeys = Object.keys(json);
    prepareForKeys(object, storedKeys);
    for (const stored of storedKeys) {
      const key = unescapeKey(stored);
      const value = this.part(json[stored], stored, tree, target);
      // An assignment would call a setter of the class, or that of `__proto__`.
      if (key in object) Object.defineProperty(object, key, { ...FIELD, value });
      else (object as Record<string, unknown>)[key] = value;
    }
    return object;
  }

  /** An object is remembered before its parts are read, since they may refer to it. */
  private remember<T>(value: T, target: Target): T {
    if (target) target.value = value;
    return value;
  }
}

const FIELD: PropertyDescriptor = { writable: true, enumerable: true, configurable: true };

function checked<T>(value: T, isRight: (value: T) => boolean): T {
  if (isRight(value)) return value;
  throw new TypeError('A value does not fit its note');
}

function asString(json: unknown): string {
  return checked(json, () => typeof json === 'string') as string;
}

function asArray(json: unknown): unknown[] {
  return checked(json, Array.isArray) as unknown[];
}
