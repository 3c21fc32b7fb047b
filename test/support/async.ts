import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

/** A promise that the test settles by hand. */
export function gate<T = any>() {
  let open!: (value?: T) => void;
  let fail!: (error: unknown) => void;
  const promise = new Promise<T>((resolve, reject) => {
    open = resolve as typeof open;
    fail = reject;
  });
  return Object.assign(promise, { open, fail });
}

/** Lets everything that is ready to run do so. */
export function turn() {
  return new Promise((resolve) => setImmediate(resolve));
}

export function never() {
  return new Promise<never>(() => {});
}

export function whenAborted(signal: AbortSignal) {
  return new Promise<any>((resolve) => {
    if (signal.aborted) resolve(signal.reason);
    else signal.addEventListener('abort', () => resolve(signal.reason));
  });
}

/** What `work` throws or rejects with. */
export async function failureOf(work: Promise<unknown> | (() => unknown)): Promise<any> {
  try {
    await (typeof work === 'function' ? work() : work);
  } catch (error) {
    return error;
  }
  throw new Error('Expected a failure, but there was none.');
}

export function raise(error: unknown): never {
  throw error;
}

/** Polls until `check` holds. */
export async function until(check: () => unknown, limitMs = 20_000) {
  const deadline = Date.now() + limitMs;
  while (!(await check())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${String(check)}`);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

export async function collectGarbage() {
  setFlagsFromString('--expose-gc');
  await turn();
  runInNewContext('gc')();
}
