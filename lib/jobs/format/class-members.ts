import { lineageOf } from '../../registry/hook-class.js';

/** How `#private` members show in a class's source, as written or as tsc, swc and Babel lower them. */
const USES_PRIVATE_MEMBERS = /this\s*\??\.#|class_?private_?(?:field|method)/i;

export interface ClassMember {
  readonly kind: 'getter' | 'method';
  readonly name: string;
}

/** What a class has beyond the fields of its instances. */
export interface ClassMembers {
  /** Its getters and methods, other than `toJSON`. */
  readonly behaviour: readonly ClassMember[];
  /** Nothing can read such members from outside, so the source is all there is to go by. */
  readonly hasPrivateMembers: boolean;
  /** The nearest class of the language that it extends, such as `Object` or `Map`. */
  readonly builtIn: string;
}

const cache = new WeakMap<object, ClassMembers>();

export function membersOf(prototype: object): ClassMembers {
  let members = cache.get(prototype);
  if (!members) {
    members = inspect(prototype);
    cache.set(prototype, members);
  }
  return members;
}

function inspect(prototype: object): ClassMembers {
  const behaviour: ClassMember[] = [];
  let hasPrivateMembers = false;
  for (const link of lineageOf(prototype)) {
    const { constructor, toJSON: _toJSON, ...members } = Object.getOwnPropertyDescriptors(link);
    const owner: unknown = (constructor as PropertyDescriptor | undefined)?.value;
    const source = typeof owner === 'function' ? Function.prototype.toString.call(owner) : '';
    if (/^function \w+\(\) \{ \[native code\] \}$/.test(source)) {
      return { behaviour, hasPrivateMembers, builtIn: (owner as Function).name };
    }
    hasPrivateMembers ||= USES_PRIVATE_MEMBERS.test(source);
    for (const [name, member] of Object.entries<PropertyDescriptor>(members)) {
      if ('get' in member) behaviour.push({ kind: 'getter', name });
      else if (typeof member.value === 'function') behaviour.push({ kind: 'method', name });
    }
  }
  return { behaviour, hasPrivateMembers, builtIn: 'Object' };
}
