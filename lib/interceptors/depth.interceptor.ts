import { AsyncLocalStorage } from 'node:async_hooks';
import { HooksError } from '../errors.js';
import type { HookCall, HookRun, IHookInterceptor } from '../registry/interceptor.js';
import { code } from '../support/text.js';
import { observe } from './observe.js';

/** A run, and the action of it that the current code belongs to. */
interface Frame {
  readonly run: { readonly hookName: string; ended: boolean };
  readonly action?: string;
}

/** The `maxDepth` option. */
export class DepthInterceptor implements IHookInterceptor {
  private readonly stack = new AsyncLocalStorage<readonly Frame[]>();

  constructor(private readonly maxDepth: number) {}

  interceptRun({ hookName }: HookRun, next: () => unknown): unknown {
    // A timer keeps its async context, so without this a poller would count as a loop.
    const outer = (this.stack.getStore() ?? []).filter(({ run }) => !run.ended);
    if (outer.length >= this.maxDepth) throw this.tooDeep(outer, hookName);
    const run = { hookName, ended: false };
    return observe(
      () => this.stack.run([...outer, { run }], next),
      () => (run.ended = true),
    );
  }

  interceptAction({ action }: HookCall, next: () => unknown): unknown {
    const frames = this.stack.getStore();
    // A deferred action has no run around it.
    if (!frames) return next();
    return this.stack.run(frames.with(-1, { run: frames.at(-1)!.run, action }), next);
  }

  private tooDeep(outer: readonly Frame[], hookName: string): HooksError {
    const loopStart = outer.findLastIndex(({ run }) => run.hookName === hookName);
    const path = outer
      .slice(Math.max(0, loopStart))
      .flatMap(({ run, action }) => (action ? [run.hookName, action] : [run.hookName]));
    return new HooksError(
      'HOOKS_MAX_DEPTH',
      `Runs are nested deeper than \`maxDepth\` (${this.maxDepth}): ` +
        `${[...path, hookName].map(code).join(' → ')}. ` +
        'Break the loop with `when` or `skip`, or raise the limit.',
    );
  }
}
