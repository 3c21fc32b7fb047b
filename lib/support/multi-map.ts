const NOTHING: ReadonlySet<never> = new Set();

/** A map from each key to a set of values, which keeps no key whose set is empty. */
export class MultiMap<Key, Value> {
  private readonly sets = new Map<Key, Set<Value>>();

  get(key: Key): ReadonlySet<Value> {
    return this.sets.get(key) ?? NOTHING;
  }

  has(key: Key): boolean {
    return this.sets.has(key);
  }

  add(key: Key, value: Value): void {
    const set = this.sets.get(key);
    if (set) set.add(value);
    else this.sets.set(key, new Set([value]));
  }

  delete(key: Key, value: Value): void {
    const set = this.sets.get(key);
    if (set?.delete(value) && set.size === 0) this.sets.delete(key);
  }

  entries(): Iterable<[Key, ReadonlySet<Value>]> {
    return this.sets;
  }
}
