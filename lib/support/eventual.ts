import { isObservable as looksObservable, Observable, type Subscription } from 'rxjs';

/**
 * A value that may have to be waited for. Code written over this type stays synchronous for as long
 * as its parts do, which lets `runHook` and `runHookSync` share every line.
 */
export type Eventual<T> = T | Promise<T>;

/** A thrown value in a box, since `undefined` can be thrown too. */
export interface Failure {
  readonly error: unknown;
}

/** `then`, for a value that may be there already. */
export function after<T, R>(value: Eventual<T>, next: (value: T) => Eventual<R>): Eventual<R> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** Calls `work`, and hands its outcome to one of two callbacks as soon as there is one. */
export function branch<T, R>(
  work: () => Eventual<T>,
  onValue: (value: T) => Eventual<R>,
  onError: (error: unknown) => Eventual<R>,
): Eventual<R> {
  let value: Eventual<T>;
  try {
    value = work();
  } catch (error) {
    return onError(error);
  }
  return value instanceof Promise ? value.then(onValue, onError) : onValue(value);
}

/** `finally`, for work that may be done at once. The outcome of `work` stands, after `onEnd`. */
export function lastly<T>(work: () => Eventual<T>, onEnd: () => Eventual<void>): Eventual<T> {
  return branch(
    work,
    (value) => after(onEnd(), () => value),
    (error) => throwAfter(onEnd(), error),
  );
}

/** Calls `work` for each item, one after another. A loop, so that any number fits on the stack. */
export function inTurn<T>(
  items: readonly T[],
  work: (item: T) => Eventual<void>,
  from = 0,
): Eventual<void> {
  for (let index = from; index < items.length; index++) {
    const pending = work(items[index]);
    if (pending instanceof Promise) return pending.then(() => inTurn(items, work, index + 1));
  }
}

/** Throws `error` once `first` is done. */
export function throwAfter(first: Eventual<unknown>, error: unknown): Eventual<never> {
  return after(first, () => {
    throw error;
  });
}

/** Calls `work` and always gives a promise, also when it throws. */
export function promised<T>(work: () => Eventual<T>): Promise<T> {
  try {
    return Promise.resolve(work());
  } catch (error) {
    return Promise.reject(error);
  }
}

export function ignore(): void {}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/**
 * Whether a value is an Observable, of any copy of rxjs. rxjs goes by the names of two methods, but
 * an automatic mock has a method of every name, and its `subscribe` never completes.
 */
export function isObservable(value: unknown): value is Observable<unknown> {
  return (
    looksObservable(value) &&
    (value instanceof Observable || Reflect.get(value, 'nest-hooks:no-such-member') === undefined)
  );
}

export function isAsyncFunction(fn: unknown): boolean {
  return (fn as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction';
}

interface Owner {
  readonly lifetime: Subscription;
}

/**
 * Unwraps what a user's function returned: a value, any thenable, or an Observable, nested in any
 * way. Closing the owner's `lifetime` unsubscribes from the Observable.
 */
export function settle(result: unknown, owner?: Owner): Eventual<unknown> {
  if (isThenable(result)) return Promise.resolve(result).then((value) => settle(value, owner));
  return isObservable(result) ? lastValue(result, owner) : result;
}

/** Unlike rxjs's `lastValueFrom`, this gives no promise for a source that completes at once. */
function lastValue(source: Observable<unknown>, owner?: Owner): Eventual<unknown> {
  if (owner?.lifetime.closed) return undefined;
  let last: unknown;
  let failure: Failure | undefined;
  let ended = false;
  let onEnd = (): void => {
    ended = true;
  };
  const subscription = source.subscribe({
    next: (value) => {
      last = value;
    },
    error: (error: unknown) => {
      failure = { error };
      onEnd();
    },
    complete: () => onEnd(),
  });
  owner?.lifetime.add(subscription);

  const outcome = (): Eventual<unknown> => {
    if (failure) throw failure.error;
    return settle(last, owner);
  };
  if (ended) return outcome();
  return new Promise<void>((resolve) => {
    onEnd = resolve;
  }).then(outcome);
}

/** Whether `work` settles within `ms`. The timer is gone as soon as the answer is known. */
export function settlesWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    const inTime = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(inTime, inTime);
  });
}
