// Compiled, never run. An app's own generic helpers around the service need no cast.
import type { Type } from '@nestjs/common';
import type { Observable } from 'rxjs';
import type {
  CollectHook,
  CollectResult,
  HookContext,
  HookDescription,
  HooksService,
  IHookAction,
  RunReport,
} from 'nest-hooks';

type Class<T> = Function & { prototype: T };

declare const hooks: HooksService;
declare function inTransaction<T>(work: () => Promise<T>): Promise<T>;

export class Units {
  promise<T>(work: () => Promise<T>): Promise<T> {
    return hooks.unitOfWork(work);
  }

  async awaited<T>(work: () => Promise<T>): Promise<T[]> {
    const result: T = await hooks.unitOfWork(work, { independent: true });
    return [result];
  }

  around<T>(work: () => Promise<T>): Promise<T> {
    return hooks.unitOfWork(() => inTransaction(work));
  }

  inside<T>(work: () => Promise<T>): Promise<T> {
    return inTransaction(() => hooks.unitOfWork(async () => work()));
  }

  nested<T>(work: () => Promise<T>): Promise<T> {
    return hooks.unitOfWork(() => hooks.unitOfWork(work));
  }

  constrained<T extends { id: string }>(work: () => PromiseLike<T>): Promise<T> {
    return hooks.unitOfWork(work);
  }

  either<T>(work: () => T | Promise<T>): Promise<T> {
    return hooks.unitOfWork(work);
  }

  value<T>(work: () => T): Promise<Awaited<T>> {
    return hooks.unitOfWork(work);
  }

  observable<T>(work: () => Observable<T>): Promise<T> {
    return hooks.unitOfWork(work);
  }

  optional<T>(work: () => Promise<T | null>): Promise<T | null> {
    return hooks.unitOfWork(work);
  }

  wrong<T, Other>(work: () => Promise<T>): Promise<Other> {
    // @ts-expect-error: the result is still checked
    return hooks.unitOfWork(work);
  }
}

export class Runs {
  run<H extends object>(hook: H): Promise<H> {
    return hooks.runHook(hook);
  }

  sync<H extends object>(hook: H): H {
    return hooks.runHookSync(hook);
  }

  report<H extends object>(hook: H): Promise<RunReport<H>> {
    return hooks.runWithReport(hook);
  }

  around<H extends object, T>(hook: H, save: (hook: H) => Promise<T>): Promise<T> {
    return hooks.runAround(hook, save);
  }

  aroundEither<H extends object>(hook: H, save: (hook: H) => H | Promise<H>): Promise<H> {
    return hooks.runAround(hook, save);
  }

  collect<R>(hook: CollectHook<R>): Promise<CollectResult<R>> {
    return hooks.collect(hook);
  }

  collectFrom<R, H extends CollectHook<R>>(hook: H): Promise<CollectResult<R>> {
    return hooks.collect(hook);
  }

  async values<H extends CollectHook<string>>(hook: H): Promise<string[]> {
    return (await hooks.collect(hook)).results.map(({ value }) => value);
  }

  describe<H extends object>(hookClass: Class<H>): HookDescription[] {
    return hooks.describe(hookClass);
  }
}

export class Listeners {
  watch<H extends object>(hookClass: Class<H>, watch: (hook: H) => void) {
    return hooks.on(hookClass, watch);
  }

  watchLater<H extends object>(hookClass: Type<H>, watch: (hook: H) => Promise<void>) {
    return hooks.on(hookClass, watch, { when: (hook: H) => hook !== undefined });
  }

  change<H extends object>(hookClass: Class<H>, change: (hook: H) => H | Promise<H>) {
    return hooks.on(hookClass, change);
  }

  any<H extends object>(hookClass: Class<H>, action: (hook: H, context: HookContext) => unknown) {
    return hooks.on(hookClass, action);
  }

  next<H extends object>(hookClass: Class<H>): Promise<H> {
    return new Promise((resolve) => hooks.on(hookClass, (hook) => resolve(hook), { once: true }));
  }

  contribute<R, H extends CollectHook<R>>(hookClass: Type<H>, contribute: (hook: H) => R) {
    return hooks.on(hookClass, contribute);
  }
}

export class WatchAction<H extends object> implements IHookAction<H> {
  async handle(_hook: H): Promise<void> {}
}

export class ReplaceAction<H extends object> implements IHookAction<H> {
  handle(hook: H): H {
    return hook;
  }
}

export class WrongAction<H extends object> implements IHookAction<H> {
  // @ts-expect-error: it would replace the hook with a number
  handle(_hook: H): number {
    return 1;
  }
}
