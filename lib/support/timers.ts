import { setImmediate as realSetImmediate } from 'node:timers';

/** Node runs a timer that is set for longer than this after 1 ms. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * Resolves in the next turn of the event loop. Under fake timers it resolves when they advance, and
 * also when they never do, since nobody has asked for a wait.
 */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => {
    if (setImmediate === realSetImmediate) {
      setImmediate(resolve);
      return;
    }
    const clearFake = clearImmediate;
    const fake = setImmediate(resolve);
    realSetImmediate(() => {
      clearFake(fake);
      resolve();
    });
  });
}

/** Calls `onEnd` after `ms`, however long, on the global timers. The returned function cancels that. */
export function startTimer(ms: number, onEnd: () => void): () => void {
  let timer: NodeJS.Timeout;
  const set = (left: number): void => {
    const isLast = left <= LONGEST_TIMER;
    timer = isLast ? setTimeout(onEnd, left) : setTimeout(set, LONGEST_TIMER, left - LONGEST_TIMER);
  };
  set(ms);
  return () => clearTimeout(timer);
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
