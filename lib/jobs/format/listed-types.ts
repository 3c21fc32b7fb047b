import { hookNameOf } from '../../registry/hook-class.js';
import {
  aFunction,
  aName,
  findProblem,
  invalidOption,
  required,
  rule,
  type Rules,
} from '../../support/check-options.js';
import { quoted } from '../../support/text.js';
import { membersOf } from './class-members.js';
import { ERROR_CLASSES } from './payload.js';

/** A class for `defer.types`, with its own stored name or its own way into a job and back. */
export interface DeferType<T = any> {
  type: Function & { prototype: T };
  /** What stored jobs call it. Default: the name from `@Hook`, or else the class name. */
  name?: string;
  /** Gives anything that a job can carry. It serves the subclasses too. */
  encode?: (value: T) => unknown;
  /** Makes an instance from what `encode` gave. */
  decode?: (encoded: any) => T;
}

export type ListedType = Readonly<DeferType> & { readonly name: string };

const TYPE_RULES: Rules<DeferType> = {
  type: required(
    rule(
      'a class (a circular import makes one undefined)',
      (value) => typeof value === 'function' && Boolean(value.prototype) && value !== Object,
    ),
  ),
  name: aName,
  encode: aFunction,
  decode: aFunction,
};

/** The classes of `defer.types`. No other class of the app is ever revived inside a hook. */
export class ListedTypes {
  private readonly byName = new Map<string, ListedType>();
  private readonly byPrototype = new Map<object, ListedType>();

  constructor(entries: readonly (Function | DeferType)[] = []) {
    entries.forEach((entry, index) => {
      const given = (typeof entry === 'object' && entry ? entry : { type: entry }) as DeferType;
      const problem = findProblem(given, TYPE_RULES) ?? this.add(given);
      if (problem) throw invalidOption(quoted(`defer.types[${index}]`), problem);
    });
  }

  named(name: string): ListedType | undefined {
    return this.byName.get(name);
  }

  /** The type as which the instances of a class are carried. */
  of(prototype: object | null): ListedType | undefined {
    if (this.byPrototype.size === 0) return undefined;
    for (let link = prototype; link; link = Object.getPrototypeOf(link)) {
      const listed = this.byPrototype.get(link);
      if (listed && (link === prototype || listed.encode)) return listed;
    }
    return undefined;
  }

  /** Says what is wrong with the type, if anything. */
  private add(given: DeferType): string | undefined {
    const listed = { ...given, name: given.name ?? hookNameOf(given.type) };
    const { type, name, encode, decode } = listed;
    if (Boolean(encode) !== Boolean(decode)) return 'give both `encode` and `decode`, or neither.';
    const namesake = this.byName.get(name);
    if (namesake && (namesake.type !== type || namesake.encode !== encode)) {
      return `two types are named ${quoted(name)}. List each once, and tell them apart with \`name\`.`;
    }
    const { hasPrivateMembers, builtIn } = membersOf(type.prototype);
    const isFieldsOnly = !hasPrivateMembers && (builtIn === 'Object' || ERROR_CLASSES.has(builtIn));
    if (!encode && !isFieldsOnly) {
      const hidden = hasPrivateMembers ? 'has #private members' : `is a kind of ${quoted(builtIn)}`;
      return `${quoted(name)} ${hidden}, so its fields are not all of it. Give it \`encode\` and \`decode\`.`;
    }
    this.byName.set(name, listed);
    // A class may be listed again under a former name, so that stored jobs still open.
    if (!this.byPrototype.has(type.prototype)) this.byPrototype.set(type.prototype, listed);
    return undefined;
  }
}
