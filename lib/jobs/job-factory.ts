import type { Action } from '../registry/action.js';
import { hookNameOf, lineageOf, type HookClass } from '../registry/hook-class.js';
import type { DeferredActions } from '../runner/deps.js';
import { aJobDelay, rule } from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import type { Failure } from '../support/eventual.js';
import { kindOf, quoted } from '../support/text.js';
import { callOption } from '../support/user-function.js';
import type { DeferOptions } from './defer-options.js';
import { PayloadTooLargeError } from './format/byte-budget.js';
import type { Job } from './format/job.js';
import type { ListedTypes } from './format/listed-types.js';
import { writePayload, type WriterOptions } from './format/payload-writer.js';
import type { WrittenPayload } from './format/written-payload.js';
import { DEFAULT_QUEUE, type QueuedJob } from './job-queue.js';
import { keyDigest } from './key-digest.js';
import { NewJob } from './new-job.js';

const DEFAULT_MAX_BYTES = 1024 * 1024;

const aKey = rule('a string', (value) => typeof value === 'string');
const anyData = rule('its data at once', () => true);

/** What `defer.context.capture` has come to, if the app has it. */
export type CapturedContext = WrittenPayload | Failure | undefined;

type Mutable<T> = { -readonly [Key in keyof T]: T[Key] };

/** Turns the value of a run into a job for each of its deferred actions. */
export class JobFactory {
  private readonly writerOptions: WriterOptions;

  constructor(
    private readonly options: DeferOptions,
    private readonly types: ListedTypes,
    warn: (message: string) => void,
  ) {
    const warned = new WeakSet<object>();
    const onLoss: WriterOptions['onLoss'] = (prototype, describe) => {
      if (options.strictTypes) throw new HooksError('HOOKS_UNSERIALIZABLE', describe());
      if (!warned.has(prototype)) warn(describe());
      warned.add(prototype);
    };
    this.writerOptions = { types, onLoss, maxBytes: options.maxPayloadBytes ?? DEFAULT_MAX_BYTES };
  }

  /** Call it in the caller's async context. It never throws. */
  captureContext(): CapturedContext {
    try {
      return this.writeContext();
    } catch (error) {
      return { error };
    }
  }

  /** Gives what makes each job of a run. Only that may throw. */
  forRun(
    { value, trace }: DeferredActions,
    context: CapturedContext,
  ): (action: Action) => QueuedJob {
    // The actions of a run share one copy of the hook, unless they list different classes for it.
    let copy: { hookClass: HookClass; hookName: string; written: WrittenPayload } | undefined;
    return (action) => {
      if (context && 'error' in context) throw context.error;
      const hookClass = this.listedClassOf(action, value);
      if (copy?.hookClass !== hookClass) {
        const written = this.write(value, hookClass, context?.bytes ?? 0);
        copy = { hookClass, hookName: hookNameOf(hookClass), written };
      }
      const { hookName, written } = copy;
      const version = context?.version === 2 ? 2 : written.version;
      const data: Mutable<Job> = {
        version,
        action: action.name,
        hook: hookName,
        payload: written.payload,
      };
      if (context) data.context = context.payload;
      if (trace) data.trace = trace;
      return new NewJob(data, written, context, {
        queue: action.options.queue ?? DEFAULT_QUEUE,
        attempts: action.options.retry?.attempts,
        delay: delayOf(action, value),
        debounce: debounceOf(action, value),
        ordered: orderedOf(action, value),
        transactional: action.options.transactional,
      });
    };
  }

  private writeContext(): WrittenPayload | undefined {
    const { context } = this.options;
    if (!context) return undefined;
    const saved = callOption(
      () => '`defer.context.capture`',
      () => context.capture(),
      anyData,
    );
    return this.write(saved, undefined, 0);
  }

  private write(
    value: unknown,
    hookClass: HookClass | undefined,
    bytesUsed: number,
  ): WrittenPayload {
    const { maxBytes } = this.writerOptions;
    const written = writePayload(value, hookClass, this.writerOptions, bytesUsed);
    // The writer counts too little for numbers and for some characters. `bytes` is the exact check.
    const room = maxBytes - bytesUsed;
    if (written.mostBytes > room && written.bytes > room) throw new PayloadTooLargeError(maxBytes);
    return written;
  }

  /** The class that `action` lists for `value`: its own, or a base if its own is in `defer.types`. */
  private listedClassOf(action: Action, value: unknown): HookClass {
    const prototype: object | null = value === null ? null : Object.getPrototypeOf(value);
    const candidates = this.types.of(prototype) ? lineageOf(prototype!) : [prototype];
    for (const candidate of candidates) {
      const hookClass = action.hooks.find((listed) => listed.prototype === candidate);
      if (hookClass) return hookClass;
    }
    throw new HooksError(
      'HOOKS_UNSERIALIZABLE',
      `The run ended with ${kindOf(value)}, which ${quoted(action.name)} does not list. ` +
        'Have the other actions return the hook, or nothing.',
    );
  }
}

function delayOf({ name, options: { delay } }: Action, hook: unknown): number | undefined {
  const ms =
    typeof delay === 'function'
      ? callOption<number>(
          () => `The \`delay\` of ${quoted(name)}`,
          () => delay(hook),
          aJobDelay,
        )
      : delay;
  return ms !== undefined && ms > 0 ? Math.ceil(ms) : undefined;
}

function debounceOf({ name, options: { debounce } }: Action, hook: unknown): QueuedJob['debounce'] {
  if (!debounce) return undefined;
  const key = digestOf(name, 'debounce.key', () => debounce.key(hook));
  return { key, wait: Math.ceil(debounce.wait ?? 0) };
}

function orderedOf({ name, options: { ordered } }: Action, hook: unknown): QueuedJob['ordered'] {
  if (!ordered) return undefined;
  const key = digestOf(name, 'ordered.key', () => ordered.key(hook));
  return { key, skipFailed: ordered.skipFailed ?? false };
}

function digestOf(action: string, option: string, key: () => unknown): string {
  const subject = (): string => `The ${quoted(option)} of ${quoted(action)}`;
  return keyDigest(action, callOption<string>(subject, key, aKey));
}
