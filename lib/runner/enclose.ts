import { HooksError } from '../errors.js';
import type { HookCall, HookRun, Interceptor } from '../registry/interceptor.js';
import {
  after,
  branch,
  ignore,
  isAsyncFunction,
  promised,
  settle,
  throwAfter,
  type Eventual,
  type Failure,
} from '../support/eventual.js';
import { code } from '../support/text.js';
import { echoes } from './abort.js';
import { notSync } from './not-sync.js';

/** What a call of `next()` sets going: a run, an attempt, or the next interceptor in. */
export interface Work {
  start(): Eventual<unknown>;
  /** Asks started work to end. */
  abandon(reason: unknown): void;
  rollBack(error: unknown): Eventual<void>;
}

/** A run or an attempt, and the interceptors around it. */
export interface Enclosure {
  readonly interceptors: readonly Interceptor[];
  readonly method: 'interceptRun' | 'interceptAction';
  readonly subject: HookRun | HookCall;
  readonly sync: boolean;
  /** Makes the innermost work, anew for each `next()` that reaches it. */
  open(): Work;
  /** Told of a refusal under `runHookSync`, which `continueOnError` must not get past. */
  onRefusal?(refusal: HooksError): void;
  readonly report: (error: unknown, interceptor: string) => void;
}

/** Runs work inside its interceptors. If that fails, the work has been rolled back. */
export function enclose(enclosure: Enclosure): Eventual<unknown> {
  return new Pass(enclosure, 0).start(undefined);
}

/** One try at the work from some depth inwards. It is rolled back at most once. */
class Pass {
  private work: Work | undefined;
  /** Set for as long as the outcome is pending. */
  running: Promise<unknown> | undefined;
  private abandoned: Failure | undefined;
  private rollback: { readonly done: Eventual<void> } | undefined;

  constructor(
    private readonly enclosure: Enclosure,
    private readonly depth: number,
  ) {}

  start(previousGone: Eventual<void>): Eventual<unknown> {
    const { enclosure, depth } = this;
    const outcome = branch(
      () =>
        after(previousGone, () => {
          if (this.abandoned) throw this.abandoned.error;
          const isInnermost = depth === enclosure.interceptors.length;
          this.work = isInnermost ? enclosure.open() : new Layer(enclosure, depth);
          return this.work.start();
        }),
      (result) => {
        this.running = undefined;
        return result;
      },
      (error) =>
        throwAfter(
          after(this.rollBack(error), () => (this.running = undefined)),
          error,
        ),
    );
    if (outcome instanceof Promise) this.running = outcome;
    return outcome;
  }

  abandon(reason: unknown): void {
    if (!this.running) return;
    this.abandoned ??= { error: reason };
    this.work?.abandon(reason);
  }

  /** Ends the work if need be, and rolls it back whatever it came to. */
  discard(reason: unknown): Eventual<void> {
    const { enclosure } = this;
    this.abandon(reason);
    const ended = this.running?.then(ignore, (error: unknown) => {
      if (echoes(error, reason)) return;
      enclosure.report(error, enclosure.interceptors[this.depth - 1].name);
    });
    return after(ended, () => this.rollBack(reason));
  }

  private rollBack(error: unknown): Eventual<void> {
    return (this.rollback ??= { done: this.work?.rollBack(error) }).done;
  }
}

/** One call of one interceptor. */
class Layer implements Work {
  private readonly interceptor: Interceptor;
  private inner: Pass | undefined;
  /** Set once `next()` may no longer be called. */
  private closed: Failure | 'returned' | undefined;

  constructor(
    private readonly enclosure: Enclosure,
    private readonly depth: number,
  ) {
    this.interceptor = enclosure.interceptors[depth];
  }

  start(): Eventual<unknown> {
    const { method, subject, sync, report } = this.enclosure;
    const { instance, name } = this.interceptor;
    if (sync && isAsyncFunction(instance[method])) this.refuse('is async');

    const next = sync ? () => this.next() : () => promised(() => this.next());
    const result = settle(instance[method]!(subject as HookCall, next));
    if (sync && result instanceof Promise) {
      result.catch((error: unknown) => report(error, name));
      this.refuse('returned a pending result');
    }
    return after(result, (value) => {
      this.closed ??= 'returned';
      if (!this.inner?.running) return value;
      const reason = this.misuse(
        'returned while `next()` was still running, so that work was aborted and rolled back',
        'Return or await `next()`.',
      );
      // With no answer of its own, the caller would take work that never happened for a success.
      if (value === undefined) throw reason;
      report(reason, name);
      return after(this.inner.discard(reason), () => value);
    });
  }

  abandon(reason: unknown): void {
    this.closed ??= { error: reason };
    this.inner?.abandon(reason);
  }

  rollBack(error: unknown): Eventual<void> {
    this.closed ??= { error };
    return this.inner?.discard(error);
  }

  /** Only the latest call counts, so that no rollback is ever lost and no job is queued twice. */
  private next(): Eventual<unknown> {
    if (this.closed === 'returned') {
      throw this.misuse('called `next()` after it had returned', 'Return or await `next()`.');
    }
    if (this.closed) throw this.closed.error;
    const previousGone = this.inner?.discard(
      this.misuse('called `next()` again', 'The earlier call is rolled back.'),
    );
    this.inner = new Pass(this.enclosure, this.depth + 1);
    return this.inner.start(previousGone);
  }

  private misuse(what: string, advice: string): HooksError {
    const { hookName } = this.enclosure.subject;
    return new HooksError(
      'HOOKS_ABANDONED',
      `On ${code(hookName)}, ${code(this.interceptor.name)} ${what}. ${advice}`,
    );
  }

  private refuse(reason: string): never {
    const refusal = notSync(this.enclosure.subject.hookName, this.interceptor.name, reason);
    this.enclosure.onRefusal?.(refusal);
    throw refusal;
  }
}
