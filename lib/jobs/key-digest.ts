import { createHash } from 'node:crypto';

/**
 * What stands for a key of `ordered` or `debounce`: 64 hexadecimal digits. So the user's text is in
 * no log, Redis key or index, and no collation can take two keys for one. Stored jobs hold it, so
 * it must never change.
 */
export function keyDigest(action: string, key: string): string {
  // JSON escapes a lone surrogate, which UTF-8 would turn into the same bytes as any other.
  return createHash('sha256')
    .update(JSON.stringify([action, key]))
    .digest('hex');
}
