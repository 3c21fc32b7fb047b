import type { HookCall, IHookInterceptor } from '../registry/interceptor.js';
import { quoted } from '../support/text.js';
import { observe } from './observe.js';

/** The `warnAfter` option. */
export class SlowActionInterceptor implements IHookInterceptor {
  constructor(
    private readonly warnAfter: number,
    private readonly warn: (message: string) => void,
  ) {}

  interceptAction({ action, hookName }: HookCall, next: () => unknown): unknown {
    return observe(next, (durationMs) => {
      if (durationMs <= this.warnAfter) return;
      this.warn(
        `${quoted(action)} took ${durationMs.toFixed(1)} ms on ${quoted(hookName)}, ` +
          `more than \`warnAfter\` (${this.warnAfter} ms).`,
      );
    });
  }
}
