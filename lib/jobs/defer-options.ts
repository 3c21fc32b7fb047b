import type { Action } from '../registry/action.js';
import {
  aBoolean,
  aCount,
  aDelay,
  aFunction,
  aLimit,
  anObject,
  findProblem,
  invalidOption,
  nested,
  required,
  rule,
  type Rules,
} from '../support/check-options.js';
import type { HooksError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import type { DeferType } from './format/listed-types.js';
import { DEFAULT_QUEUE } from './job-queue.js';
import type { DeferContext } from './worker/restore-context.js';

/** The settings of deferred actions. */
export interface DeferOptions {
  /** How many jobs run at a time in process. Default 10. */
  concurrency?: number;
  /** How many jobs may be unfinished in process before a hand-off fails. Default 10,000. */
  maxPending?: number;
  /** How large the stored form of a hook and its context may be. Default 1 MiB. */
  maxPayloadBytes?: number;
  /** Milliseconds that shutdown waits for jobs before it aborts them. Default 10,000. */
  drainTimeout?: number;
  /** The classes whose instances reach a job as that class, with their getters and methods. */
  types?: readonly (Function | DeferType)[];
  /** Refuses the job if an object would lose a getter, a method or a field in a job. By default it warns. */
  strictTypes?: boolean;
  /** Carries the caller's context into jobs. */
  context?: DeferContext;
  /** The queues that an action's `queue` may name. Each has slots of its own. */
  queues?: Readonly<Record<string, { concurrency?: number }>>;
  /** With `'report'`, a `HookHandOffError` goes to `onError`, and the caller gets its result. */
  handOffErrors?: 'reject' | 'report';
}

function isQueue([name, options]: [string, unknown]): boolean {
  const isName = name !== '' && name !== DEFAULT_QUEUE && !name.includes(':');
  return isName && findProblem(options, { concurrency: aCount }) === undefined;
}

export const DEFER_RULES: Rules<DeferOptions> = {
  concurrency: aLimit,
  maxPending: aLimit,
  maxPayloadBytes: aLimit,
  drainTimeout: aDelay,
  types: rule('a list of classes, or of { type, name, encode, decode }', Array.isArray),
  strictTypes: aBoolean,
  context: nested<DeferContext>({ capture: required(aFunction), restore: required(aFunction) }),
  queues: rule(
    'an object such as { exports: { concurrency: 2 } }, with whole numbers from 1, and names ' +
      `that have no colon and are not '${DEFAULT_QUEUE}'`,
    (value) => anObject.accepts(value) && Object.entries(value as object).every(isQueue),
  ),
  handOffErrors: rule("'reject' or 'report'", (value) => value === 'reject' || value === 'report'),
};

/** The errors for the actions whose `queue` is not declared. */
export function undeclaredQueues(
  actions: readonly Action[],
  { queues = {} }: DeferOptions = {},
): HooksError[] {
  return actions.flatMap(({ name, options: { queue } }) => {
    if (queue === undefined || Object.hasOwn(queues, queue)) return [];
    const cure = 'Add it to `defer.queues` in `HooksModule.forRoot`.';
    return invalidOption(quoted(name), `the queue ${quoted(queue)} is not declared. ${cure}`);
  });
}
