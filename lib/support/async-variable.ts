import { AsyncLocalStorage } from 'node:async_hooks';

/**
 * All variables share this one. Before Node 24, every promise pays for each storage that was ever
 * used, so with a storage for each app, a test suite would get slower with every app that it boots.
 */
const values = new AsyncLocalStorage<ReadonlyMap<object, unknown>>();

/** A value that follows its caller across `await`. It costs nothing until it is first set. */
export class AsyncVariable<T> {
  getStore(): T | undefined {
    return values.getStore()?.get(this) as T | undefined;
  }

  /** Calls `work`, in which the variable has this value. */
  run<R>(value: T, work: () => R): R {
    return values.run(new Map(values.getStore()).set(this, value), work);
  }
}
