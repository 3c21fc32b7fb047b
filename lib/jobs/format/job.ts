import { HooksError } from '../../support/errors.js';
import type { Action } from '../../registry/action.js';
import { hookNameOf, type HookClass } from '../../registry/hook-class.js';
import { quoted, isPlainObject, kindOf } from '../../support/text.js';
import { readPayload, type Payload } from './payload.js';

/** What every back end stores. Later releases must go on reading each version that was written. */
export interface Job {
  readonly version: 1;
  readonly action: string;
  readonly hook: string;
  readonly payload: Payload;
  readonly trace?: Record<string, string>;
}

/** The names in what may be a job, for reports. */
export function namesIn(data: unknown): { action: string; hookName: string } {
  const { action, hook } = Object(data) as Partial<Record<keyof Job, unknown>>;
  const nameOr = (name: unknown): string => (typeof name === 'string' ? name : 'unknown');
  return { action: nameOr(action), hookName: nameOr(hook) };
}

/** The class as which `action` would revive `value`. */
export function listedClassOf(action: Action, value: unknown): HookClass {
  const prototype: unknown = value === null ? null : Object.getPrototypeOf(value);
  const hookClass = action.hooks.find((listed) => listed.prototype === prototype);
  if (hookClass) return hookClass;
  throw new HooksError(
    'HOOKS_UNSERIALIZABLE',
    `The run ended with ${kindOf(value)}, which ${quoted(action.name)} does not list. ` +
      'Have the other actions return the hook, or nothing.',
  );
}

export function checkJob(data: unknown): asserts data is Job {
  const { version, action, hook, payload, trace } = Object(data) as Record<keyof Job, unknown>;
  if (typeof version === 'number' && version > 1) {
    throw forAnotherRelease(
      unreadable(data, `its format is version ${version}. Upgrade nest-hooks, then retry it.`),
    );
  }
  const isWhole =
    version === 1 &&
    typeof action === 'string' &&
    typeof hook === 'string' &&
    isPlainObject(payload) &&
    'json' in payload &&
    (trace === undefined || isPlainObject(trace));
  if (!isWhole)
    throw unreadable(data, 'it is not in the job format. Keep other jobs in other queues.');
}

/** Only a class that the action lists is ever revived, whatever the job names. */
export function reviveHook(job: Job, action: Action): object {
  const hookClass = action.hooks.find((listed) => hookNameOf(listed) === job.hook);
  if (!hookClass) {
    throw forAnotherRelease(
      unreadable(
        job,
        'the action lists no such hook. If the class was renamed, keep its old name with `@Hook({ name })`.',
      ),
    );
  }
  try {
    return readPayload(job.payload, hookClass);
  } catch (cause) {
    // The message of the cause may quote the payload, so it is not repeated where it gets logged.
    throw unreadable(
      job,
      'its payload is damaged, or `fromJSON` failed on it. See `cause`.',
      cause,
    );
  }
}

const releaseMismatches = new WeakSet<object>();

/** Marks an error as one that a worker of another release of the app may not have. */
export function forAnotherRelease(error: HooksError): HooksError {
  releaseMismatches.add(error);
  return error;
}

export function isForAnotherRelease(error: unknown): boolean {
  return releaseMismatches.has(error as object);
}

function unreadable(data: unknown, reason: string, cause?: unknown): HooksError {
  const { action, hookName } = namesIn(data);
  return new HooksError(
    'HOOKS_UNREADABLE_JOB',
    `A job of ${quoted(action)} for ${quoted(hookName)} cannot be read: ${reason}`,
    cause === undefined ? undefined : { cause },
  );
}
