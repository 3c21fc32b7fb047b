import { ignore } from '../../support/eventual.js';
import { quoted, isPlainObject, kindOf } from '../../support/text.js';
import { membersOf } from './class-members.js';
import type { ListedType, ListedTypes } from './listed-types.js';
import {
  ERROR_CLASSES,
  fromJsonOf,
  HIDDEN_ERROR_FIELDS,
  ROOT_PATH,
  TYPED_ARRAYS,
  unescapeKey,
  type Note,
  type Notes,
  type Payload,
} from './payload.js';

/** A fault whose message quotes nothing of the hook, and so may be logged. */
export class ListedTypeFault extends Error {
  constructor(
    message: string,
    /** Whether the worker lacks the type, which one of another release may have. */
    readonly isMissing: boolean,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The notes on a value, arranged as the value is. */
interface NoteTree {
  note?: Note;
  parts?: Map<string, NoteTree>;
}

/** Makes a new value, or a hook of `hookClass`, from a payload that anybody may have written. */
export function readPayload(
  { json, meta }: Payload,
  hookClass: Function | undefined,
  types: ListedTypes,
  version: number,
): unknown {
  const reader = new PayloadReader(types);
  // Only version 2 has references, which are what paths are for.
  const path = version === 1 ? undefined : ROOT_PATH;
  const tree = toTree(meta?.values);
  return hookClass ? reader.hook(json, tree, path, hookClass) : reader.value(json, tree, path);
}

function toTree(notes: Notes | undefined): NoteTree | undefined {
  if (!notes) return undefined;
  if (Array.isArray(notes)) return { note: notes as unknown as Note };
  const root: NoteTree = {};
  for (const [path, note] of Object.entries(notes as Record<string, Note>)) {
    let tree = root;
    for (const key of path.split('.')) {
      const parts = (tree.parts ??= new Map());
      if (!parts.has(key)) parts.set(key, {});
      tree = parts.get(key);
    }
    tree.note = note;
  }
  return root;
}

type Path = string | undefined;

class PayloadReader {
  private readonly objects = new Map<string, unknown>();

  constructor(private readonly types: ListedTypes) {}

  hook(json: unknown, tree: NoteTree | undefined, path: Path, hookClass: Function): object {
    const [kind, inner] = tree?.note ?? [];
    let hook: unknown;
    if (kind?.[0] === 'hook') hook = this.hook(json, toTree(inner), path, this.type(kind[1]).type);
    else if (kind?.[0] === 'type') hook = this.value(json, tree, path);
    else {
      const fromJson = fromJsonOf(hookClass);
      hook = fromJson
        ? fromJson(this.value(json, tree, path))
        : this.fields(Object.create(hookClass.prototype), json, tree, path);
    }
    if (hook instanceof hookClass) return hook as object;
    throw new TypeError(
      kind ? 'The hook is of another class' : '`fromJSON` did not return an instance of its class',
    );
  }

  value(json: unknown, tree: NoteTree | undefined, path: Path): unknown {
    if (tree?.note) return this.keep(this.noted(json, tree.note, path), path);
    if (typeof json !== 'object' || json === null) return json;
    if (!Array.isArray(json)) return this.fields({}, json, tree, path);
    const array = this.keep<unknown[]>([], path);
    json.forEach((item, index) => array.push(this.part(item, index, tree, path)));
    return array;
  }

  private part(
    json: unknown,
    key: string | number,
    tree: NoteTree | undefined,
    path: Path,
  ): unknown {
    const own = tree?.parts?.get(String(key));
    return own || typeof json === 'object' ? this.value(json, own, path && `${path}.${key}`) : json;
  }

  private noted(json: unknown, [kind, inner]: Note, path: Path): unknown {
    const [family, name] = typeof kind === 'string' ? [kind, ''] : kind;
    const tree = toTree(inner);
    switch (family) {
      case 'undefined':
        return undefined;
      case 'number':
        return Number(text(json));
      case 'bigint':
        return BigInt(text(json));
      case 'Date':
        return expect(new Date(text(json)), (date) => !Number.isNaN(date.getTime()));
      case 'custom':
        return expect(Buffer.from(text(json), 'base64'), () => name === 'Buffer');
      case 'set': {
        const set = this.keep(new Set(), path);
        list(json).forEach((item, index) => set.add(this.part(item, index, tree, path)));
        return set;
      }
      case 'map': {
        const map = this.keep(new Map(), path);
        list(json).forEach((entry, index) => {
          const [key, item] = list(this.part(entry, index, tree, path));
          map.set(key, item);
        });
        return map;
      }
      case 'ref':
        return expect(this.objects.get(text(json)), () => this.objects.has(text(json)));
      case 'URL':
        return new URL(text(json));
      case 'regexp': {
        const end = text(json).lastIndexOf('/');
        return new RegExp(text(json).slice(1, end), text(json).slice(end + 1));
      }
      case 'typed-array': {
        const TypedArray = expect(TYPED_ARRAYS.get(name), Boolean)!;
        return new TypedArray(new Uint8Array(Buffer.from(text(json), 'base64')).buffer);
      }
      case 'error':
        return this.error(expect(ERROR_CLASSES.get(name), Boolean)!.prototype, json, tree, path);
      case 'type':
        return this.listed(this.type(name), json, tree, path);
      default:
        throw new TypeError('A value is of an unknown kind');
    }
  }

  private listed(
    listed: ListedType,
    json: unknown,
    tree: NoteTree | undefined,
    path: Path,
  ): unknown {
    const { type, name, decode } = listed;
    if (!decode) {
      return membersOf(type.prototype).builtIn === 'Object'
        ? this.fields(Object.create(type.prototype), json, tree, path)
        : this.error(type.prototype, json, tree, path);
    }
    const encoded = this.value(json, tree, path);
    const subject = `the \`decode\` of ${quoted(name)}`;
    let value: unknown;
    try {
      value = decode(encoded);
    } catch (cause) {
      throw new ListedTypeFault(`${subject} threw. See \`cause\`.`, false, { cause });
    }
    if (value instanceof type) return value;
    Promise.resolve(value).catch(ignore);
    throw new ListedTypeFault(
      `${subject} returned ${kindOf(value)}, not an instance of it.`,
      false,
    );
  }

  private type(name: string): ListedType {
    const listed = this.types.named(name);
    if (listed) return listed;
    throw new ListedTypeFault(
      `it holds the type ${quoted(name)}, which \`defer.types\` does not list here. ` +
        'Retry the job on a release that lists it.',
      true,
    );
  }

  private error(prototype: object, json: unknown, tree: NoteTree | undefined, path: Path): object {
    const error: Error = Object.setPrototypeOf(new Error(), prototype);
    this.fields(error, json, tree, path);
    if (error.name === (prototype as Error).name) Reflect.deleteProperty(error, 'name');
    for (const key of HIDDEN_ERROR_FIELDS) {
      if (Object.hasOwn(error, key)) Object.defineProperty(error, key, { enumerable: false });
    }
    return error;
  }

  private fields(object: object, json: unknown, tree: NoteTree | undefined, path: Path): object {
    if (!isPlainObject(json) || tree?.note) throw new TypeError('The payload is not an object');
    this.keep(object, path);
    for (const stored of Object.keys(json)) {
      const key = unescapeKey(stored);
      const value = this.part(json[stored], stored, tree, path);
      // An assignment would call a setter of the class, or that of `__proto__`.
      if (key in object) Object.defineProperty(object, key, { ...FIELD, value });
      else (object as Record<string, unknown>)[key] = value;
    }
    return object;
  }

  /** An object is kept before its parts are read, since they may refer to it. */
  private keep<T>(value: T, path: Path): T {
    if (path !== undefined) this.objects.set(path, value);
    return value;
  }
}

const FIELD: PropertyDescriptor = { writable: true, enumerable: true, configurable: true };

function expect<T>(value: T, isRight: (value: T) => boolean): T {
  if (isRight(value)) return value;
  throw new TypeError('A value does not fit its note');
}

function text(json: unknown): string {
  return expect(json, () => typeof json === 'string') as string;
}

function list(json: unknown): unknown[] {
  return expect(json, Array.isArray) as unknown[];
}
