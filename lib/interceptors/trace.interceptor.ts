import type { HookCall, HookRun, IHookInterceptor } from '../registry/interceptor.js';
import { AsyncVariable } from '../support/async-variable.js';
import { errorType, printable } from '../support/text.js';
import { drawTree, type TreeNode } from '../support/tree.js';
import { observe } from './observe.js';

interface Span extends TreeNode {
  label: string;
  ended: boolean;
  readonly children: Span[];
}

/** The `trace` option. A tree is logged whole when its root ends, so overlapping runs stay apart. */
export class TraceInterceptor implements IHookInterceptor {
  private readonly current = new AsyncVariable<Span>();

  constructor(private readonly log: (message: string) => void) {}

  interceptRun({ hookName }: HookRun, next: () => unknown): unknown {
    return this.record(printable(hookName), next);
  }

  interceptAction(
    { action, attempt, hookName, afterCommit }: HookCall,
    next: () => unknown,
  ): unknown {
    const name = printable(attempt > 1 ? `${action} (attempt ${attempt})` : action);
    const recordAction = (): unknown => this.record(name, next);
    // Its run's span has ended, so it needs a line that names its hook.
    if (afterCommit) return this.record(`${printable(hookName)} (after commit)`, recordAction);
    return this.current.getStore()
      ? recordAction()
      : this.record(`${printable(hookName)} (deferred)`, recordAction);
  }

  private record(name: string, next: () => unknown): unknown {
    const span: Span = { label: `${name}  still running`, ended: false, children: [] };
    const parent = this.current.getStore();
    if (parent && !parent.ended) parent.children.push(span);

    return observe(
      () => this.current.run(span, next),
      (durationMs, failure) => {
        const outcome = failure ? `  failed: ${printable(errorType(failure.error))}` : '';
        span.label = `${name}  ${durationMs.toFixed(1)} ms${outcome}`;
        span.ended = true;
        // A run that nobody awaited can outlive its parent, and then gets a tree of its own.
        if (!parent || parent.ended) this.log(drawTree(span).join('\n'));
      },
    );
  }
}
