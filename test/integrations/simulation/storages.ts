// Before Node 24, each promise pays for every `AsyncLocalStorage` that was ever used, and each app
// has its own. After some hundred apps, nothing would be in time for its lease.
import { AsyncLocalStorage } from 'node:async_hooks';

export function disableStoragesAfterEach() {
  const { prototype } = AsyncLocalStorage;
  const run = Reflect.get(prototype, 'run');
  const used = new Set<AsyncLocalStorage<unknown>>();
  beforeEach(() => {
    prototype.run = function (this: AsyncLocalStorage<unknown>, ...args: unknown[]) {
      used.add(this);
      return Reflect.apply(run, this, args);
    };
  });
  afterEach(() => {
    prototype.run = run;
    for (const storage of used) storage.disable();
    used.clear();
  });
}
