import { HooksError } from '../support/errors.js';
import { MultiMap } from '../support/multi-map.js';
import { quoted } from '../support/text.js';
import { toRefs, type Action, type ActionRef } from './action.js';
import { hookNameOf, lineageOf, type HookClass } from './hook-class.js';
import type { IHookInterceptor, Interceptor } from './interceptor.js';
import { orderActions } from './order.js';

/** Everything that applies to the hooks of one class. */
export interface Chain {
  readonly hookClass: HookClass;
  readonly hookName: string;
  readonly actions: readonly Action[];
  readonly runInterceptors: readonly Interceptor[];
  readonly actionInterceptors: readonly Interceptor[];
  /** The deferred actions of the hook's bases, whose jobs could not revive it. */
  readonly leftOut: readonly Action[];
}

/** What the providers of an app declare. */
export interface Declared {
  readonly actions: readonly Action[];
  readonly interceptors: readonly Interceptor[];
}

/** Stands for the hooks that no action names: only catch-alls run for them. */
export const ANY_HOOK: HookClass = Object;

/** The actions and interceptors of one app. */
export class Registry {
  /** Each action's position in the registration order. */
  private readonly positions = new Map<Action, number>();
  private readonly byPrototype = new MultiMap<object, Action>();
  private readonly byRef = new MultiMap<ActionRef, Action>();
  private readonly byBefore = new MultiMap<ActionRef, Action>();
  private readonly byAfter = new MultiMap<ActionRef, Action>();
  /** Outlives the removal of an action, whose jobs may still be waiting. */
  private readonly byJobName = new Map<string, Action>();
  private declared: Declared = { actions: [], interceptors: [] };
  private disabled: ReadonlySet<ActionRef> = new Set();
  private added = 0;
  /** Whether a job can revive a hook of this class for the deferred actions of its bases. */
  isListedType = (_prototype: object): boolean => false;

  /** Replaces what the providers declare. Actions from `add` stay, and stay behind these. */
  declare(declared: Declared, disabled: readonly ActionRef[]): void {
    for (const action of this.declared.actions) this.remove(action);
    this.declared = declared;
    this.disabled = new Set(disabled);
    declared.actions.forEach((action, at, all) => this.insert(action, at - all.length));
  }

  /** Adds an action, unless it would break the rules that a boot checks. */
  add(action: Action): void {
    const other = this.otherWithJobName(action);
    if (other) throw duplicateJobName(other, action);
    this.insert(action, this.added++);
    const [cycle] = this.cyclesAround([action]);
    if (!cycle) return;
    this.remove(action);
    throw cycle;
  }

  remove(action: Action): void {
    this.positions.delete(action);
    this.index(action, 'delete');
  }

  /** The enabled actions, in registration order. */
  actions(): Action[] {
    return this.inOrder(this.positions.keys());
  }

  /** The classes that enabled actions name. */
  hookClasses(): HookClass[] {
    return [...new Set(this.actions().flatMap((action) => action.hooks))];
  }

  has(action: Action): boolean {
    return this.positions.has(action);
  }

  /** Whether any action goes by `ref`, be it disabled. */
  knows(ref: ActionRef): boolean {
    return this.byRef.has(ref);
  }

  /** The action that runs the jobs of this name. */
  deferredAction(name: string): Action | undefined {
    const action = this.byJobName.get(name);
    return action && this.isEnabled(action) ? action : undefined;
  }

  /** The actions that can run a job. */
  deferredActions(): Action[] {
    return [...this.byJobName.values()].filter((action) => this.isEnabled(action));
  }

  chainOf(hookClass: HookClass, prototype: object = hookClass.prototype): Chain {
    const hookName = hookClass === ANY_HOOK ? '*' : hookNameOf(hookClass);
    const lineage = matchedBy(prototype);
    const matching = new Set<Action>();
    const isListed = this.isListedType(prototype);
    const leftOut = new Set<Action>();
    for (const ancestor of lineage) {
      for (const action of this.byPrototype.get(ancestor)) {
        if (!action.options.defer || ancestor === prototype || isListed) matching.add(action);
        else if (!matching.has(action)) leftOut.add(action);
      }
    }
    const having = (method: keyof IHookInterceptor): Interceptor[] =>
      this.declared.interceptors.filter(
        ({ hooks, instance }) =>
          typeof instance[method] === 'function' &&
          (hooks.length === 0 || hooks.some((hook) => lineage.has(hook.prototype))),
      );
    return {
      hookClass,
      hookName,
      actions: orderActions(hookName, this.inOrder(matching)),
      leftOut: this.inOrder(leftOut),
      runInterceptors: having('interceptRun'),
      actionInterceptors: having('interceptAction'),
    };
  }

  /** The faults that only show once all the actions are known. */
  problems(): HooksError[] {
    const duplicates = this.actions().flatMap((action) => {
      const other = this.otherWithJobName(action);
      return other ? [duplicateJobName(other, action)] : [];
    });
    return [...duplicates, ...this.cyclesAround(this.actions())];
  }

  /** An unlisted class has no more actions than its nearest listed base, so it needs no check. */
  private cyclesAround(actions: readonly Action[]): HooksError[] {
    const candidates = actions.filter((action) => this.mayCloseCycle(action));
    if (candidates.length === 0) return [];
    const prototypes = new Set(candidates.flatMap(prototypesOf));
    return [ANY_HOOK, ...this.hookClasses()].flatMap((hookClass) => {
      if (![...matchedBy(hookClass.prototype)].some((ancestor) => prototypes.has(ancestor)))
        return [];
      try {
        this.chainOf(hookClass);
        return [];
      } catch (error) {
        return [error as HooksError];
      }
    });
  }

  /** An action can be on a cycle only if it both precedes and follows something. */
  private mayCloseCycle({ options, refs }: Action): boolean {
    const precedes = options.before !== undefined || refs.some((ref) => this.byAfter.has(ref));
    const follows = options.after !== undefined || refs.some((ref) => this.byBefore.has(ref));
    return precedes && follows;
  }

  /** Another deferred action that already has this one's name. */
  private otherWithJobName(action: Action): Action | undefined {
    const other = action.options.defer ? this.deferredAction(action.name) : undefined;
    return other && other !== action && this.positions.has(other) ? other : undefined;
  }

  private insert(action: Action, position: number): void {
    this.positions.set(action, position);
    this.index(action, 'add');
    if (action.options.defer && !this.otherWithJobName(action))
      this.byJobName.set(action.name, action);
  }

  private index(action: Action, change: 'add' | 'delete'): void {
    for (const prototype of prototypesOf(action)) this.byPrototype[change](prototype, action);
    for (const ref of action.refs) this.byRef[change](ref, action);
    for (const ref of toRefs(action.options.before)) this.byBefore[change](ref, action);
    for (const ref of toRefs(action.options.after)) this.byAfter[change](ref, action);
  }

  private inOrder(actions: Iterable<Action>): Action[] {
    return [...actions]
      .filter((action) => this.isEnabled(action))
      .toSorted((a, b) => this.positions.get(a)! - this.positions.get(b)!);
  }

  private isEnabled(action: Action): boolean {
    return !action.refs.some((ref) => this.disabled.has(ref));
  }
}

/** The prototypes under which an action is filed. */
function prototypesOf({ hooks }: Action): object[] {
  return (hooks.length > 0 ? hooks : [ANY_HOOK]).map((hook) => hook.prototype);
}

/** The prototypes whose actions a hook gets. One from another realm has an `Object` of its own. */
function matchedBy(prototype: object): Set<object> {
  return new Set([...lineageOf(prototype), ANY_HOOK.prototype]);
}

function duplicateJobName(first: Action, second: Action): HooksError {
  const origin = ({ module }: Action): string => (module ? `in ${quoted(module)}` : 'from `on()`');
  return new HooksError(
    'HOOKS_INVALID_ACTION',
    `Two deferred actions are named ${quoted(first.name)}: one ${origin(first)}, and one ` +
      `${origin(second)}. A job finds its action by name, so give each a name of its own.`,
  );
}
