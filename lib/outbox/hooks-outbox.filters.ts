import {
  aCount,
  aName,
  checkOptions,
  invalidOption,
  rule,
  type Rules,
} from '../support/check-options.js';
import { quoted } from '../support/text.js';
import type { OutboxRowState } from './table/operator/filter.js';
import type { OutboxRow } from './table/operator/views.js';

/** Picks failed rows. A row must match every key that is given. */
export interface RowFilter {
  /** The `jobId`. */
  id?: string;
  /** The name of an action. */
  action?: string;
}

/** Picks rows. A row must match all that is given, and something must be. */
export interface JobFilter extends RowFilter {
  /** What the `key` of the action's `ordered` or `debounce` has given. It needs `action`. */
  key?: string;
}

/** The options of `HooksOutbox.failed`. */
export interface FailedOptions {
  /** Only the rows of the action with this name. */
  action?: string;
  /** The most rows to give. Default 100. */
  limit?: number;
  /** The `id` of the last row of the page before. */
  after?: string;
}

/** The options of `HooksOutbox.list`. */
export interface ListOptions extends Omit<JobFilter, 'id'> {
  state?: OutboxRowState;
  /** The most rows to give. Default 100. */
  limit?: number;
  /** The last row of the page before. It may have gone from the table since. */
  after?: Pick<OutboxRow, 'seq'>;
}

const STATES: readonly unknown[] = ['waiting', 'delayed', 'blocked', 'running', 'failed'];

const aKey = rule('a string', (value) => typeof value === 'string');

export const ROW_RULES: Rules<RowFilter> = { id: aName, action: aName };
export const JOB_RULES: Rules<JobFilter> = { ...ROW_RULES, key: aKey };
export const FAILED_RULES: Rules<FailedOptions> = { action: aName, limit: aCount, after: aName };
export const LIST_RULES: Rules<ListOptions> = {
  state: rule("'waiting', 'delayed', 'blocked', 'running' or 'failed'", (value) =>
    STATES.includes(value),
  ),
  action: aName,
  key: aKey,
  limit: aCount,
  after: rule('the last row of the page before', (value) =>
    Number.isSafeInteger((value as Partial<OutboxRow> | null)?.seq),
  ),
};

export function ownerOf(method: string): string {
  return `\`HooksOutbox.${method}()\``;
}

export function checkFilter<Filter extends JobFilter>(
  method: string,
  filter: Filter,
  rules: Rules<Filter>,
): void {
  const owner = ownerOf(method);
  checkOptions<Filter>(owner, filter, rules);
  // A variable that is `undefined` by mistake must not turn one row into all of them.
  for (const name of ['id', 'action', 'key'] as const) {
    if (!(name in filter) || filter[name] !== undefined) continue;
    throw invalidOption(owner, `${quoted(name)} is undefined. Give it a value, or leave it out.`);
  }
  if (filter.key !== undefined && filter.action === undefined) {
    throw invalidOption(owner, 'each action has keys of its own. Give `action` beside `key`.');
  }
}

export function checkJobFilter(method: string, filter: JobFilter): void {
  checkFilter(method, filter, JOB_RULES);
  if (filter.id !== undefined || filter.action !== undefined) return;
  throw invalidOption(
    ownerOf(method),
    'an empty filter would take every job. Give `id` or `action`.',
  );
}
