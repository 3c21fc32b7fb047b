import { branch, type Failure } from '../support/eventual.js';

/** Calls `next`, and tells `onEnd` how it went. It stays synchronous if `next` does. */
export function observe(
  next: () => unknown,
  onEnd: (durationMs: number, failure: Failure | undefined) => void,
): unknown {
  const startedAt = performance.now();
  return branch(
    next,
    (result) => {
      onEnd(performance.now() - startedAt, undefined);
      return result;
    },
    (error) => {
      onEnd(performance.now() - startedAt, { error });
      throw error;
    },
  );
}
