import { types } from 'node:util';
import { HooksError } from '../../support/errors.js';
import { functionName, isError, kindOf, quoted } from '../../support/text.js';
import { membersOf } from './class-members.js';
import { escapeKey } from './payload.js';
import { shortKey, type WalkPosition } from './walk-position.js';

/** Called when the instances of a class lose a getter, a method or a field in a job. It may throw. */
export type LossListener = (prototype: object, describe: () => string) => void;

/** Refuses what a job cannot carry, and reports what it carries only in part. */
export class PayloadChecks {
  /** The classes whose loss has been reported. Their other instances need no second look. */
  private readonly reported = new Set<object>();

  constructor(
    private readonly position: WalkPosition,
    private readonly onLoss: LossListener,
  ) {}

  /** Refuses the value at the current position. */
  refuse(what: string): never {
    throw new HooksError(
      'HOOKS_UNSERIALIZABLE',
      `${this.position.label} is ${what}; a job cannot carry that. Leave it out, or list the class ` +
        'that holds it in `defer.types`, with `encode` and `decode` if need be.',
    );
  }

  refuseField(object: object, key: string | symbol): never {
    this.position.enter(escapeKey(shortKey(key)));
    this.refuse(typeof key === 'symbol' ? 'keyed by a symbol' : `a field on ${kindOf(object)}`);
  }

  /** For a built-in object, such as a `Date`, whose stored form has no place for fields. */
  refuseAnyField(object: object, except?: RegExp): void {
    for (const key of Reflect.ownKeys(object)) {
      if (typeof key === 'string' && except?.test(key)) continue;
      if (Object.prototype.propertyIsEnumerable.call(object, key)) this.refuseField(object, key);
    }
  }

  /** Refuses an object that is more than its fields. */
  refuseHiddenState(object: object): void {
    if (Object.prototype.toString.call(object) !== '[object Object]') this.refuse(kindOf(object));
    const prototype: object | null = Object.getPrototypeOf(object);
    if (prototype && membersOf(prototype).hasPrivateMembers) {
      this.refuse(`${kindOf(object)}, which has #private members`);
    }
  }

  /** Reports a field that an instance of a listed class has to leave behind. */
  reportSkippedField(prototype: object, key: string | symbol): void {
    this.reportLoss(prototype, `its field ${quoted(shortKey(key))}`, true);
  }

  /**
   * Reports what an instance of an unlisted class loses. `data` is what is written for it: the
   * instance itself, or what its `toJSON()` gave. It is `undefined` for a built-in kind.
   */
  checkLoss(object: object, data: unknown): void {
    const prototype: object | null = Object.getPrototypeOf(object);
    if (!prototype || this.reported.has(prototype)) return;
    const { behaviour, hasPrivateMembers, builtIn } = membersOf(prototype);
    const lost = behaviour ?? findLostField(object, data);
    if (!lost) return;
    const isFieldsOnly = !hasPrivateMembers && (builtIn === 'Object' || isError(object));
    const becomesPrimitive = data !== undefined && Object(data) !== data;
    this.reportLoss(prototype, lost, !isFieldsOnly || becomesPrimitive);
  }

  private reportLoss(prototype: object, lost: string, needsEncode: boolean): void {
    this.reported.add(prototype);
    this.onLoss(prototype, () => {
      const { label, ancestors } = this.position;
      const name = quoted(functionName(ancestors.at(-1)!.constructor));
      const how = needsEncode ? ', with `encode` and `decode`' : '';
      return (
        `${label} is an instance of ${name}, which reaches a job without ${lost}. ` +
        `List ${name} in \`defer.types\`${how}.`
      );
    });
  }
}

function findLostField(object: object, data: unknown): string | undefined {
  if (data === undefined) return undefined;
  // Nothing here lists the keys of `data` or of a typed array: there may be one for each byte.
  const hasBytes = types.isTypedArray(object) && object.length > 0;
  const fields = hasBytes ? [String(object.length - 1)] : Object.getOwnPropertyNames(object);
  const field = fields.find(
    (key) => !Object.prototype.propertyIsEnumerable.call(Object(data), key),
  );
  return field === undefined ? undefined : `the field ${quoted(shortKey(field))}`;
}
