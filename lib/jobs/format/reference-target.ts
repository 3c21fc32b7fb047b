import { ROOT_PATH } from './payload.js';

/**
 * A value that has been read, to which a later `ref` note may lead. The targets form a tree like
 * the payload's own. A table by path would repeat a long key for every object under it.
 */
export interface ReferenceTarget {
  /** Absent until the value exists. */
  value?: unknown;
  parts?: Map<string, ReferenceTarget>;
}

export function addTarget(parent: ReferenceTarget, key: string | number): ReferenceTarget {
  const target: ReferenceTarget = {};
  parent.parts ??= new Map();
  parent.parts.set(String(key), target);
  return target;
}

/** The value at a path such as `$.order.lines.0`, where `$` is `root`. */
export function resolveReference(root: ReferenceTarget | undefined, path: string): unknown {
  const [first, ...keys] = path.split('.');
  let target = first === ROOT_PATH ? root : undefined;
  for (const key of keys) target = target?.parts?.get(key);
  if (target && 'value' in target) return target.value;
  throw new TypeError('A reference leads nowhere');
}
