/** How long an app may go between its build and its `init()` before it is warned. */
const GRACE_SECONDS = 5;

/**
 * Warns of an app that is built but never initialised, which starts no worker. Nest has no event
 * for that: a hybrid app's `startAllMicroservices()` calls no lifecycle hook. Starting the worker
 * regardless would run jobs on providers whose `onModuleInit` has not run.
 *
 * Gives the function that ends the watch.
 */
export function watchForInit(isBuilt: () => boolean, warn: (message: string) => void): () => void {
  let secondsBuilt = 0;
  const timer = setInterval(() => {
    if (isBuilt()) secondsBuilt++;
    if (secondsBuilt < GRACE_SECONDS) return;
    clearInterval(timer);
    warn(
      'The app is built but not initialised, so no worker runs its stored jobs yet. Call ' +
        '`await app.init()` or `app.listen()`: `startAllMicroservices()` does neither.',
    );
  }, 1000).unref();
  return () => clearInterval(timer);
}
