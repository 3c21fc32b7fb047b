import { HooksError } from '../../support/errors.js';
import { functionName, kindOf, quoted } from '../../support/text.js';
import { membersOf } from './class-members.js';
import { handleMessage, libraryOfHandle } from './database-handles.js';
import { findLoss, isInternalName, needsEncode } from './instance-loss.js';
import type { ListedType } from './listed-types.js';
import {
  asOrmObject,
  listedOrmMessage,
  unlistedOrmMessage,
  type OrmObject,
} from './orm-objects.js';
import { escapeKey } from './payload.js';
import { shortKey, type Place, type WalkPosition } from './walk-position.js';

/** Called when the instances of a class lose a getter, a method or a field in a job. It may throw. */
export type LossListener = (prototype: object, describe: () => string) => void;

/** An instance of a listed class that the walk is inside. */
interface Holder {
  readonly object: object;
  readonly listed: ListedType;
  readonly place: Place;
}

/** Refuses what a job cannot carry, and reports what it carries only in part. */
export class PayloadChecks {
  /** The classes whose loss has been reported. Their other instances need no second look. */
  private readonly reported = new Set<object>();
  /** Outermost first. The cure for a problem often lies in how one of these is listed. */
  private readonly holders: Holder[] = [];

  constructor(
    private readonly position: WalkPosition,
    private readonly onLoss: LossListener,
  ) {}

  /** Calls `write` for an instance of a listed class. */
  insideListed(object: object, listed: ListedType, write: () => unknown): unknown {
    this.holders.push({ object, listed, place: this.position.place });
    const json = write();
    this.holders.pop();
    return json;
  }

  /** Refuses the value at the current position. */
  refuse(what: string): never {
    throw new HooksError('HOOKS_UNSERIALIZABLE', this.describeRefusal(what));
  }

  /** What to throw when `value` could not be written. For a handle, no part of it is to blame. */
  explain(error: unknown, value: unknown, place: Place): unknown {
    const library = error instanceof HooksError && libraryOfHandle(value);
    if (!library) return error;
    const message = handleMessage(this.position.labelOf(place), library);
    return new HooksError('HOOKS_UNSERIALIZABLE', message);
  }

  /** Refuses a function or a symbol. Knex's handles are functions. */
  refuseValue(value: unknown): never {
    const library = libraryOfHandle(value);
    if (!library) this.refuse(kindOf(value));
    throw new HooksError('HOOKS_UNSERIALIZABLE', handleMessage(this.position.label, library));
  }

  refuseField(object: object, key: string | symbol): never {
    const ormObject = asOrmObject(object);
    if (ormObject && !this.findCopiedModel()) {
      const message = unlistedOrmMessage(this.position.label, ormObject);
      throw new HooksError('HOOKS_UNSERIALIZABLE', message);
    }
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
    this.reportLoss(prototype, () => this.describeLoss(`its field ${quoted(shortKey(key))}`, true));
  }

  /** Reports what an instance of an unlisted class loses when it is written as `data`. */
  checkLoss(object: object, data: unknown): void {
    const prototype: object | null = Object.getPrototypeOf(object);
    if (!prototype || this.reported.has(prototype)) return;
    const members = membersOf(prototype);
    const lost = findLoss(object, members, data);
    if (!lost) return;
    this.reportLoss(prototype, () => {
      const library = libraryOfHandle(object);
      if (library) return handleMessage(this.position.label, library);
      const ormObject = asOrmObject(object);
      if (ormObject) return unlistedOrmMessage(this.position.label, ormObject);
      return this.describeLoss(lost, needsEncode(object, members, data));
    });
  }

  private reportLoss(prototype: object, describe: () => string): void {
    // The handle itself is refused or reported.
    if (this.position.ancestors.slice(1, -1).some(libraryOfHandle)) return;
    const copied = this.findCopiedModel();
    if (copied) {
      // One warning for the model, not one for each class inside its ORM.
      this.onLoss(Object.getPrototypeOf(copied.holder.object), () => {
        const label = this.position.labelOf(copied.holder.place);
        return listedOrmMessage(
          label,
          copied.model,
          `${this.position.label} does not arrive whole`,
        );
      });
    } else {
      this.reported.add(prototype);
      this.onLoss(prototype, describe);
    }
  }

  private describeLoss(lost: string, withEncode: boolean): string {
    const { label, ancestors } = this.position;
    const name = quoted(functionName(ancestors.at(-1)!.constructor));
    const how = withEncode ? ', with `encode` and `decode`' : '';
    return (
      `${label} is an instance of ${name}, which reaches a job without ${lost}. ` +
      `List ${name} in \`defer.types\`${how}.`
    );
  }

  private describeRefusal(what: string): string {
    const { label } = this.position;
    const copied = this.findCopiedModel();
    if (copied) {
      const modelLabel = this.position.labelOf(copied.holder.place);
      return listedOrmMessage(modelLabel, copied.model, `${label} is ${what}`);
    }

    const problem = `${label} is ${what}; a job cannot carry that.`;
    const listed = this.holders.at(-1)?.listed;
    if (!listed) {
      return (
        `${problem} Leave it out, or list the class that holds it in \`defer.types\`, with ` +
        '`encode` and `decode` if need be.'
      );
    }
    const name = quoted(listed.name);
    if (listed.encode)
      return `${problem} Have the \`encode\` of ${name} leave it out or convert it.`;
    return (
      `${problem} It is among the fields of ${name}, which \`defer.types\` lists without ` +
      `\`encode\` and \`decode\`. Leave it out, or give those to ${name}.`
    );
  }

  /** The model of an ORM into whose internal state the walk has gone, because it has no `encode`. */
  private findCopiedModel(): { holder: Holder; model: OrmObject } | undefined {
    const lastEncoded = this.holders.findLastIndex(({ listed }) => listed.encode);
    for (const holder of this.holders.slice(lastEncoded + 1)) {
      const model = asOrmObject(holder.object);
      if (model?.className && this.isInOrmState(holder)) return { holder, model };
    }
    return undefined;
  }

  /** A model also has the user's own values, such as a `Decimal`, which have cures of their own. */
  private isInOrmState({ object, place }: Holder): boolean {
    let field: Place | undefined = this.position.place;
    while (field && field.parent !== place) field = field.parent;
    if (field && isInternalName(String(field.segment))) return true;

    const { ancestors } = this.position;
    const inner = ancestors.slice(ancestors.indexOf(object) + 1).map(asOrmObject);
    return inner.some((part) => part && !part.className);
  }
}
