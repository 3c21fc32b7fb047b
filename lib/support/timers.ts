import { setImmediate as realSetImmediate } from 'node:timers';

/** Node runs a timer that is set for longer than this after 1 ms. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * Resolves in the next turn of the event loop. Under fake timers it resolves when they advance, and
 * also when they never do, since nobody has asked for a wait.
 */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => {
    if (setImmediate === realSetImmediate) return void setImmediate(resolve);
    const clear = clearImmediate;
    const fake = setImmediate(resolve);
    realSetImmediate(() => resolve(clear(fake)));
  });
}

/** Waits for `ms` on the global timers, or until `signal` aborts. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  if (ms <= 0 || signal.aborted) return nextTurn();
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    signal.addEventListener('abort', wake);
  });
}
