import type { Action } from '../../registry/action.js';
import { hookNameOf } from '../../registry/hook-class.js';
import { HooksError } from '../../support/errors.js';
import { isPlainObject, quoted } from '../../support/text.js';
import type { ListedTypes } from './listed-types.js';
import { ListedTypeError, readPayload } from './payload-reader.js';
import type { Payload } from './payload.js';

/** What every back end stores. Later releases must go on reading each version that was written. */
export interface Job {
  readonly version: 1 | 2;
  readonly action: string;
  readonly hook: string;
  readonly payload: Payload;
  readonly context?: Payload;
  readonly trace?: Record<string, string>;
}

/** A job that this app cannot run, but another release of it may. */
export class ReleaseMismatchError extends HooksError {}

/** The names in what may be a job, for reports. */
export function namesIn(data: unknown): { action: string; hookName: string } {
  const { action, hook } = Object(data) as Partial<Record<keyof Job, unknown>>;
  const nameOr = (name: unknown): string => (typeof name === 'string' ? name : 'unknown');
  return { action: nameOr(action), hookName: nameOr(hook) };
}

export function checkJob(data: unknown): asserts data is Job {
  const { version, action, hook, payload, context, trace } = Object(data) as Record<
    keyof Job,
    unknown
  >;
  if (typeof version === 'number' && version > 2) {
    const reason = `its format is version ${version}. Upgrade nest-hooks, then retry it.`;
    throw unreadable(data, reason, ReleaseMismatchError);
  }
  const isPayload = (part: unknown): boolean => isPlainObject(part) && 'json' in part;
  const isValid =
    (version === 1 || version === 2) &&
    typeof action === 'string' &&
    typeof hook === 'string' &&
    isPayload(payload) &&
    (context === undefined || isPayload(context)) &&
    (trace === undefined || isPlainObject(trace));
  if (!isValid) {
    throw unreadable(data, 'it is not in the job format. Keep other jobs in other queues.');
  }
}

/** Only a class that the action or `defer.types` lists is ever revived, whatever the job names. */
export function reviveHook(job: Job, action: Action, types: ListedTypes): object {
  const hookClass = action.hooks.find((listed) => hookNameOf(listed) === job.hook);
  if (hookClass) return revive(job, job.payload, hookClass, types) as object;
  throw unreadable(
    job,
    'the action lists no such hook. If the class was renamed, keep its old name with `@Hook({ name })`.',
    ReleaseMismatchError,
  );
}

export function revive(
  job: Job,
  payload: Payload,
  hookClass: Function | undefined,
  types: ListedTypes,
): unknown {
  try {
    return readPayload(payload, hookClass, types, job.version);
  } catch (cause) {
    if (cause instanceof ListedTypeError) {
      const errorClass = cause.isMissing ? ReleaseMismatchError : HooksError;
      throw unreadable(job, cause.message, errorClass, cause.cause);
    }
    // The message of the cause may quote the payload, so it is not repeated where it gets logged.
    const reason = 'its payload is damaged, or `fromJSON` failed on it. See `cause`.';
    throw unreadable(job, reason, HooksError, cause);
  }
}

function unreadable(
  data: unknown,
  reason: string,
  ErrorClass = HooksError,
  cause?: unknown,
): HooksError {
  const { action, hookName } = namesIn(data);
  return new ErrorClass(
    'HOOKS_UNREADABLE_JOB',
    `A job of ${quoted(action)} for ${quoted(hookName)} cannot be read: ${reason}`,
    cause === undefined ? undefined : { cause },
  );
}
