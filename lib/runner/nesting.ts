import { AsyncLocalStorage } from 'node:async_hooks';
import { AsyncVariable } from '../support/async-variable.js';
import { HooksError } from '../support/errors.js';
import { ignore, lastly, type Eventual } from '../support/eventual.js';
import { quoted } from '../support/text.js';

const DEFAULT_MAX_DEPTH = 10_000;

/** A loop leaves every one of its runs open, so with fewer open runs there is none to look for. */
const MANY_OPEN_RUNS = 500;

/** Past this many runs on one call stack, each makes sure that the stack has room for it. */
const MANY_STACKED_RUNS = 8;

/** Passed as arguments, these take 64 KiB of the stack. */
let stackProbe: undefined[] | undefined;

/** A run whose depth is tracked. */
interface Frame {
  readonly hookName: string;
  /** Names the action that the run is in. It is gone once the run has ended. */
  currentAction: (() => string | undefined) | undefined;
  /** The action of the parent that started this run. */
  readonly startedBy: string | undefined;
  parent: Frame | undefined;
  /** An upper bound, since enclosing runs may have ended meanwhile. */
  depth: number;
}

/**
 * Ends a hook that runs itself without end. Depth across `await` takes an `AsyncLocalStorage`, which
 * slows every promise, so by default it is tracked only while unusually many runs are open.
 */
export class NestingGuard {
  /** The runs that have started and not ended. */
  private open = 0;
  /** The runs that are on the call stack. The runner counts them, but may leave out the first few. */
  stacked = 0;
  private tracked = 0;
  /** By default a storage of its own, which is switched off whenever no run is tracked. */
  private readonly frames: AsyncLocalStorage<Frame> | AsyncVariable<Frame>;
  private readonly maxDepth: number;
  /** Depth is tracked while at least this many runs are open. */
  private readonly trackFrom: number;
  /** Below this many open runs, neither the depth nor the stack is checked. */
  private readonly checkFrom: number;

  constructor(maxDepth: number | undefined) {
    this.frames = maxDepth === undefined ? new AsyncLocalStorage() : new AsyncVariable();
    this.maxDepth = maxDepth ?? DEFAULT_MAX_DEPTH;
    if (maxDepth === undefined) this.trackFrom = MANY_OPEN_RUNS;
    else this.trackFrom = maxDepth === Infinity ? Infinity : 0;
    this.checkFrom = Math.min(this.trackFrom, MANY_STACKED_RUNS);
  }

  /** Counts a run as open, until `closeRun`. */
  openRun(): void {
    this.open++;
  }

  closeRun(): void {
    this.open--;
  }

  /**
   * Opens a run only if so few are open that it needs no check. A run on the stack is open, so there
   * is no need to count the stacked ones either.
   */
  openRunIfFew(): boolean {
    if (this.open >= this.checkFrom) return false;
    this.open++;
    return true;
  }

  /** Whether the next run has to go through `guard`. */
  get needsGuard(): boolean {
    return this.open >= this.trackFrom || this.stacked > MANY_STACKED_RUNS;
  }

  /** Calls `work` as a run inside those that enclose the caller, unless they are too many. */
  guard<T>(
    hookName: string,
    currentAction: () => string | undefined,
    work: () => Eventual<T>,
  ): Eventual<T> {
    if (this.stacked > MANY_STACKED_RUNS) this.checkStack(hookName);
    if (this.open < this.trackFrom) return work();
    const parent = nearestOpen(this.frames.getStore());
    if (parent && parent.depth >= this.maxDepth && recomputeDepth(parent) >= this.maxDepth) {
      const problem = `Runs are nested deeper than \`maxDepth\` (${this.maxDepth})`;
      throw loopError(problem, parent, hookName, ', or raise the limit');
    }
    const startedBy = parent?.currentAction!();
    const depth = (parent?.depth ?? 0) + 1;
    const frame: Frame = { hookName, currentAction, startedBy, parent, depth };
    this.tracked++;
    return lastly(
      () => this.frames.run(frame, work),
      () => this.leave(frame),
    );
  }

  /** Fails a run while there is still enough of the stack left to roll back. */
  private checkStack(hookName: string): void {
    try {
      stackProbe ??= Array.from({ length: 8192 });
      Reflect.apply(ignore, undefined, stackProbe);
    } catch {
      const problem = 'Nested runs have filled the call stack';
      throw loopError(problem, this.frames.getStore(), hookName, '');
    }
  }

  private leave(frame: Frame): void {
    frame.currentAction = undefined;
    frame.parent = nearestOpen(frame.parent);
    this.tracked--;
    if (this.tracked === 0 && this.frames instanceof AsyncLocalStorage) this.frames.disable();
  }
}

/** A timer keeps its async context, so without this a poller would count as a loop. */
function nearestOpen(frame: Frame | undefined): Frame | undefined {
  while (frame && !frame.currentAction) frame = frame.parent;
  return frame;
}

/** Makes the depth of a frame, and of those around it, exact. */
function recomputeDepth(innermost: Frame): number {
  const open: Frame[] = [];
  for (let frame: Frame | undefined = innermost; frame; frame = frame.parent) {
    frame.parent = nearestOpen(frame.parent);
    open.push(frame);
  }
  for (const [index, frame] of open.entries()) frame.depth = open.length - index;
  return open.length;
}

/** Shows the runs since the last one of the same hook, as far as they are tracked. */
function loopError(
  problem: string,
  innermost: Frame | undefined,
  hookName: string,
  otherCure: string,
): HooksError {
  const path = [hookName];
  let frame = nearestOpen(innermost);
  let action = frame?.currentAction!();
  while (frame) {
    if (action) path.push(action);
    path.push(frame.hookName);
    if (frame.hookName === hookName) break;
    action = frame.startedBy;
    frame = nearestOpen(frame.parent);
  }
  return new HooksError(
    'HOOKS_MAX_DEPTH',
    `${problem}: ${path.toReversed().map(quoted).join(' → ')}. ` +
      `Break the loop with \`when\` or \`skip\`${otherCure}.`,
  );
}
