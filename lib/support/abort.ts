type Listener = (reason: unknown) => void;

const listenersBySignal = new WeakMap<AbortSignal, Set<Listener>>();

/**
 * Listens to a caller's signal until the returned function is called. All runs share one event
 * listener for each signal, since Node warns of a leak at the eleventh.
 */
export function watchSignal(signal: AbortSignal, listener: Listener): () => void {
  const listeners = listenersBySignal.get(signal) ?? new Set();
  if (listeners.size === 0) {
    listenersBySignal.set(signal, listeners);
    signal.addEventListener('abort', notify);
  }
  listeners.add(listener);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) {
      signal.removeEventListener('abort', notify);
    }
  };
}

function notify(this: AbortSignal): void {
  for (const listener of listenersBySignal.get(this)!) listener(this.reason);
}

/** Whether aborted work failed only because it was told to, which is not worth a report. */
export function isCausedByAbort(error: unknown, reason: unknown): boolean {
  if (Object.is(error, reason)) return true;
  const { name, cause } = Object(error) as Partial<Error>;
  return name === 'AbortError' || (cause !== undefined && cause === reason);
}
