import { AsyncResource } from 'node:async_hooks';

/** As much of a `cls-hooked` namespace as is needed here. */
interface Namespace {
  bind?<T>(work: () => T, context: object): () => T;
}

/** Calls `work` in the async context of `root`, with nothing of the caller's. */
export function runDetached<T>(root: AsyncResource, work: () => T): T {
  // A context of its own, since an `enterWith` would stay on the shared one.
  let detached = (): T => new AsyncResource('HookJob').runInAsyncScope(work);
  // `cls-hooked` keeps the caller's context until another is entered, so each gets an empty one.
  const { namespaces = {} } = process as { namespaces?: Record<string, Namespace | null> };
  for (const namespace of Object.values(namespaces)) {
    if (namespace?.bind) detached = namespace.bind(detached, {});
  }
  return root.runInAsyncScope(detached);
}
