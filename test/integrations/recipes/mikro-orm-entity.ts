import { Collection, Reference, Utils, wrap } from '@mikro-orm/core';
import type { EntityClass, MikroORM } from '@mikro-orm/core';

export const entityType = (orm: MikroORM, type: EntityClass<any>) => ({
  type,
  encode: (entity: object) => loadedData(entity, new Set()),
  // A fork, so that no job sees the entities of another.
  decode: (data: object) => orm.em.fork().merge(type, data),
});

/** All that is loaded. `toJSON()` and `toPOJO()` would turn values such as a `bigint` into text. */
function loadedData(value: unknown, seen: Set<unknown>): unknown {
  if (value instanceof Reference) return loadedData(value.unwrap(), seen);
  if (value instanceof Collection) {
    return value.isInitialized() ? value.map((item) => loadedData(item, seen)) : undefined;
  }
  if (!Utils.isEntity<object>(value)) return value;
  if (!wrap(value, true).hasPrimaryKey()) throw new Error('Flush before you run the hook.');
  if (seen.has(value) || !wrap(value).isInitialized()) return wrap(value, true).getPrimaryKey();
  seen.add(value);
  const entries = Object.entries(value);
  return Object.fromEntries(entries.map(([key, field]) => [key, loadedData(field, seen)]));
}
