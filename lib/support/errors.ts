import { errorType, quoted } from './text.js';

/** What went wrong, in a form that stays the same from release to release. More may be added. */
export type HooksErrorCode =
  | 'HOOKS_INVALID_HOOK'
  | 'HOOKS_INVALID_OPTION'
  | 'HOOKS_INVALID_ACTION'
  | 'HOOKS_INVALID_INTERCEPTOR'
  | 'HOOKS_INVALID_RETURN'
  | 'HOOKS_DUPLICATE_ROOT'
  | 'HOOKS_ORDER_CYCLE'
  | 'HOOKS_NOT_READY'
  | 'HOOKS_NOT_SYNC'
  | 'HOOKS_TIMEOUT'
  | 'HOOKS_MAX_DEPTH'
  | 'HOOKS_ABANDONED'
  | 'HOOKS_HAND_OFF'
  | 'HOOKS_NO_TRANSACTION'
  | 'HOOKS_NOT_COMMITTED'
  | 'HOOKS_UNSERIALIZABLE'
  | 'HOOKS_LIMIT'
  | 'HOOKS_QUEUE_UNAVAILABLE'
  | 'HOOKS_UNREADABLE_JOB'
  | 'HOOKS_UNKNOWN_ACTION'
  | 'HOOKS_SHUTDOWN';

/** An error of the library's own. What an action throws is never wrapped in one. */
export class HooksError extends Error {
  override name = 'HooksError';

  constructor(
    /** Tells the kinds of fault apart. Match on this, not on the message. */
    readonly code: HooksErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

/** An attempt took longer than its action's `timeout`. */
export class HookTimeoutError extends HooksError {
  override name = 'HookTimeoutError';

  constructor(
    /** The name of the hook that was running. */
    readonly hookName: string,
    /** The name of the action that was too slow. */
    readonly action: string,
    /** The limit that it passed, in milliseconds. */
    readonly timeout: number,
  ) {
    super(
      'HOOKS_TIMEOUT',
      `${quoted(action)} did not finish ${quoted(hookName)} within ${timeout} ms. ` +
        'Raise its `timeout`, or take it off the run with `defer`.',
    );
  }
}

/** The run succeeded and nothing was rolled back, but some deferred actions were not queued. */
export class HookHandOffError extends HooksError {
  override name = 'HookHandOffError';

  /** What the run would have resolved with. */
  declare readonly result: unknown;

  constructor(
    /** The name of the hook that ran. */
    readonly hookName: string,
    /** The names of the deferred actions that were not handed off. */
    readonly actions: readonly string[],
    result: unknown,
    cause: unknown,
  ) {
    super(
      'HOOKS_HAND_OFF',
      `${reasonOf(cause)} ${quoted(hookName)} ran, but ${listOfJobs(actions)} could not be handed ` +
        'off. Nothing was rolled back.',
      { cause },
    );
    // Not enumerable, or a logger that prints the error would print the hook's contents.
    Object.defineProperty(this, 'result', { value: result });
  }
}

/** The message of another's error may quote a hook's contents. */
function reasonOf(cause: unknown): string {
  if (cause instanceof HooksError) return cause.message;
  return `${quoted(errorType(cause))} was thrown. See \`cause\`.`;
}

const MOST_NAMES = 5;

/** Takes the name of each job's action, and stays short however many there are. */
function listOfJobs(actions: readonly string[]): string {
  const names = [...new Set(actions)];
  const others = names.length > MOST_NAMES ? ` and ${names.length - MOST_NAMES} more` : '';
  const list = names.slice(0, MOST_NAMES).map(quoted).join(', ') + others;
  return names.length === actions.length ? list : `${actions.length} jobs of ${list}`;
}

/** A shutdown has aborted a job. The action has not failed, so the log does not say that it has. */
export class JobAbortedError extends HooksError {
  constructor(
    message: string,
    /** Whether the job was only in memory. */
    readonly isLost: boolean,
  ) {
    super('HOOKS_SHUTDOWN', message);
  }
}

/** The error with which `runHookSync` refuses an action or an interceptor. */
export function notSync(hookName: string, name: string, reason: string): HooksError {
  return new HooksError(
    'HOOKS_NOT_SYNC',
    `\`runHookSync\` cannot run ${quoted(hookName)}: ${quoted(name)} ${reason}, so it would have to ` +
      'be waited for. Use `runHook`.',
  );
}

/** Where an error that no caller will see came from. */
export interface HookErrorInfo {
  /** The hook that was running. It is `undefined` for a job that was not revived. */
  readonly hook: object | undefined;
  /** The hook's name, which unlike the hook is safe to log. */
  readonly hookName: string;
  /** The name of the action, or of the interceptor, that the error belongs to. */
  readonly action: string;
  /** The id of the job, if the error belongs to one. */
  readonly jobId?: string;
}

/** Takes an error that no caller will see. Never throws. */
export type ErrorReporter = (error: unknown, info: HookErrorInfo) => void;
