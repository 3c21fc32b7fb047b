// What an instance of an unlisted class loses in a job. `data` is what is written for it: the
// instance itself, or what its `toJSON()` gave. It is `undefined` for a built-in kind.
import { types } from 'node:util';
import { isError, quoted } from '../../support/text.js';
import type { ClassMembers } from './class-members.js';
import { isEmbeddable } from './orm-objects.js';
import { shortKey } from './walk-position.js';

/** Names one thing that is lost, such as "the getter `total`". */
export function findLoss(object: object, members: ClassMembers, data: unknown): string | undefined {
  const behaviour = isEmbeddable(object)
    ? members.behaviour.filter(({ name }) => !name.startsWith('__'))
    : members.behaviour;
  if (behaviour.length === 0) return findLostField(object, data);
  // A getter whose value `toJSON()` gives does arrive, as a field.
  const lost = behaviour.filter(({ kind, name }) => kind === 'method' || !hasField(data, name));
  const member = lost.find(({ name }) => !isInternalName(name)) ?? lost.at(0);
  if (member) return `the ${member.kind} ${quoted(member.name)}`;
  return findLostField(object, data) ?? 'its class';
}

/** Whether listing the class alone, which copies the enumerable fields, would still lose something. */
export function needsEncode(object: object, members: ClassMembers, data: unknown): boolean {
  const becomesPrimitive = data !== undefined && Object(data) !== data;
  if (members.hasPrivateMembers || becomesPrimitive) return true;
  if (isError(object)) return false;
  if (members.builtIn !== 'Object') return true;
  return fieldsOf(object).some((key) => !hasField(object, key));
}

/** Whether a member is named as libraries name what users should not touch. */
export function isInternalName(name: string): boolean {
  return name.startsWith('_') || name.startsWith('$');
}

function findLostField(object: object, data: unknown): string | undefined {
  if (data === undefined) return undefined;
  // Nothing here lists the keys of `data` or of a typed array: there may be one for each byte.
  const hasBytes = types.isTypedArray(object) && object.length > 0;
  const fields = hasBytes ? [String(object.length - 1)] : fieldsOf(object);
  const field = fields.find((key) => !hasField(data, key));
  return field === undefined ? undefined : `the field ${quoted(shortKey(field))}`;
}

function fieldsOf(object: object): string[] {
  const fields = Object.getOwnPropertyNames(object);
  if (!isEmbeddable(object)) return fields;
  // Its `toJSON()` leaves out what is not set.
  return fields.filter((key) => !key.startsWith('__') && Reflect.get(object, key) !== undefined);
}

function hasField(value: unknown, key: string): boolean {
  return Object.prototype.propertyIsEnumerable.call(Object(value), key);
}
