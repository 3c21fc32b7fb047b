import {
  actionRefs,
  longestRetryDelay,
  type ActionOptions,
  type DebounceOptions,
  type OrderedOptions,
  type RetryOptions,
} from './action.js';
import { hookNameOf, type HookClass } from './hook-class.js';
import {
  aBoolean,
  aCount,
  aDelay,
  aFunction,
  aJobDelay,
  aName,
  rule,
  checkOptions,
  invalidOption,
  nested,
  numberRule,
  required,
  type Rules,
} from '../support/check-options.js';
import { quoted } from '../support/text.js';
import { LONGEST_TIMER } from '../support/timers.js';

/** Milliseconds. A transaction holds locks and a connection, so it always has a limit. */
const TRANSACTIONAL_TIMEOUT = 30_000;

const RULES: Rules<ActionOptions> = {
  name: aName,
  priority: numberRule('a finite number', Number.isFinite),
  before: actionRefs,
  after: actionRefs,
  when: aFunction,
  once: aBoolean,
  timeout: numberRule(
    `milliseconds, above 0 and up to ${LONGEST_TIMER}`,
    (value) => value > 0 && value <= LONGEST_TIMER,
  ),
  retry: nested<RetryOptions>({
    attempts: required(aCount),
    delay: aDelay,
    factor: numberRule('a finite number, 1 or more', (value) => value >= 1 && value < Infinity),
    maxDelay: aDelay,
    jitter: numberRule('a number from 0 to 1', (value) => value >= 0 && value <= 1),
    when: aFunction,
  }),
  continueOnError: aBoolean,
  afterCommit: aBoolean,
  defer: aBoolean,
  delay: rule(
    'milliseconds, from 0 up to ten years, or a function',
    (value) => aFunction.accepts(value) || (aJobDelay.accepts(value) && (value as number) >= 0),
  ),
  debounce: nested<DebounceOptions>({ key: required(aFunction), wait: aDelay }),
  ordered: nested<OrderedOptions>({ key: required(aFunction), skipFailed: aBoolean }),
  transactional: aBoolean,
  queue: aName,
};

/** Checks an action's options, and gives a copy that later changes to them do not reach. */
export function readActionOptions(
  owner: string,
  options: unknown,
  hooks: readonly HookClass[],
): ActionOptions {
  checkOptions<ActionOptions>(owner, options, RULES);
  const { before, after, retry } = options;
  // The usual stand-in for a class that a circular import has not defined yet.
  for (const name of ['before', 'after'] as const) {
    if (!(name in options) || options[name] !== undefined) continue;
    throw invalidOption(owner, `${quoted(name)} must be ${actionRefs.expected}, not undefined.`);
  }
  if (retry && longestRetryDelay(retry, retry.attempts - 1) > LONGEST_TIMER) {
    throw invalidOption(
      owner,
      `\`retry.delay\` grows past the ${LONGEST_TIMER} ms that a timer can hold. ` +
        'Lower `retry.factor` or `retry.attempts`, or set `retry.maxDelay`.',
    );
  }
  if (options.defer && options.afterCommit) {
    throw invalidOption(
      owner,
      '`afterCommit` and `defer` cannot be combined. Keep `defer` for a job, which also waits ' +
        'for the commit, or `afterCommit` for a call that the caller waits for.',
    );
  }
  if (options.defer) checkDeferrable(owner, options, hooks);
  for (const name of ['delay', 'debounce', 'ordered', 'queue'] as const) {
    if (options.defer || options[name] === undefined) continue;
    throw invalidOption(owner, `${quoted(name)} schedules a job, so it needs \`defer: true\`.`);
  }
  if (options.transactional && !options.defer) {
    throw invalidOption(
      owner,
      '`transactional` opens a transaction for a job, so it needs `defer: true`. Without either, ' +
        "the action gets its run's transaction as `context.transaction`.",
    );
  }
  if (options.ordered && options.debounce) {
    throw invalidOption(
      owner,
      '`ordered` and `debounce` cannot be combined. Keep `ordered` to run every job of a key in ' +
        'turn, or `debounce` to run only the latest.',
    );
  }

  const copy = { ...options };
  if (typeof before === 'object') copy.before = [...before];
  if (typeof after === 'object') copy.after = [...after];
  if (retry) copy.retry = { ...retry };
  if (options.debounce) copy.debounce = { ...options.debounce };
  if (options.ordered) copy.ordered = { ...options.ordered };
  if (options.transactional) copy.timeout ??= TRANSACTIONAL_TIMEOUT;
  return copy;
}

function checkDeferrable(owner: string, options: ActionOptions, hooks: readonly HookClass[]): void {
  if (options.name === undefined) {
    throw invalidOption(owner, '`defer` needs a `name`, by which stored jobs find the action.');
  }
  if (hooks.length === 0) {
    throw invalidOption(owner, '`defer` cannot be a catch-all. List the hook classes to revive.');
  }
  if (new Set(hooks.map(hookNameOf)).size < new Set(hooks).size) {
    throw invalidOption(
      owner,
      '`defer` stores a hook by its name, and two of these classes share one. ' +
        'Tell them apart with `@Hook({ name })`.',
    );
  }
}
