import { HookInterceptor } from '../decorators/hook-interceptor.decorator.js';
import { checkHookClass, type HookClass } from '../registry/hook-class.js';
import type { HookRun } from '../registry/interceptor.js';

/** Add it to a testing module's `providers`, and it notes every hook that is run. The actions still run. */
@HookInterceptor()
export class HookRecorder {
  private recorded: object[] = [];

  /** The hooks themselves, not copies, in the order in which their runs started. */
  get hooks(): object[] {
    return [...this.recorded];
  }

  /** The hooks of one class and its subclasses. */
  of<T extends object>(hookClass: HookClass<T>): T[] {
    checkHookClass('`HookRecorder.of()`', hookClass);
    return this.recorded.filter((hook): hook is T => hook instanceof hookClass);
  }

  /** Forgets the hooks so far. */
  clear(): void {
    this.recorded = [];
  }

  /** @internal */
  interceptRun({ hook }: HookRun, next: () => unknown): unknown {
    this.recorded.push(hook);
    return next();
  }
}
