import { invalidOption } from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import {
  checkFilter,
  checkJobFilter,
  FAILED_RULES,
  LIST_RULES,
  ownerOf,
  ROW_RULES,
  type FailedOptions,
  type JobFilter,
  type ListOptions,
  type RowFilter,
} from './hooks-outbox.filters.js';
import type { Database } from './table/database.js';
import { Changes } from './table/operator/changes.js';
import {
  Views,
  type FailedOutboxRow,
  type OutboxRow,
  type OutboxStats,
} from './table/operator/views.js';
import { missingTable } from './table/set-up.js';

const DEFAULT_LIMIT = 100;

/**
 * Finds, retries and cancels the jobs in the outbox's table. Any module can inject it. No method is
 * part of the caller's transaction, and none sees a job that Redis has.
 */
export class HooksOutbox {
  /**
   * Tells this app's relay that rows may be due.
   * @internal
   */
  onChange: (() => void) | undefined;
  private readonly views: Views;
  private readonly changes: Changes;

  /** @internal */
  constructor(private readonly database: Database) {
    if (!database) {
      throw new HooksError(
        'HOOKS_DUPLICATE_ROOT',
        '`HooksOutbox` cannot be built on its own. Take it out of `providers`: `HooksOutboxModule` provides it.',
      );
    }
    this.views = new Views(database);
    this.changes = new Changes(database);
  }

  /** Counts the rows in each state. */
  stats(): Promise<OutboxStats> {
    return this.outsideTransactions(() => this.views.stats());
  }

  /** Lists a page of the rows, oldest first. */
  async list(options: ListOptions = {}): Promise<OutboxRow[]> {
    checkFilter('list', options, LIST_RULES);
    const { limit = DEFAULT_LIMIT, after, ...filter } = options;
    return this.outsideTransactions(() => this.views.rows(filter, { afterSeq: after?.seq, limit }));
  }

  /** Lists a page of the failed rows, oldest first. */
  async failed(options: FailedOptions = {}): Promise<FailedOutboxRow[]> {
    checkFilter('failed', options, FAILED_RULES);
    const { action, limit = DEFAULT_LIMIT, after } = options;
    return this.outsideTransactions(async () => {
      const afterSeq = after === undefined ? undefined : await this.views.seqOf(after);
      if (after !== undefined && afterSeq === undefined) {
        const cure = 'If it has been retried or purged, start again without `after`.';
        throw invalidOption(ownerOf('failed'), `\`after\` is the id of no row. ${cure}`);
      }
      return this.views.failedRows(action, { afterSeq, limit });
    });
  }

  /** Makes failed rows due again, each with all its attempts, and counts them. No filter means all. */
  async retry(filter: RowFilter = {}): Promise<number> {
    checkFilter('retry', filter, ROW_RULES);
    return this.change(() => this.changes.retry(filter));
  }

  /** Deletes failed rows, and counts them. No filter means all. */
  async purge(filter: RowFilter = {}): Promise<number> {
    checkFilter('purge', filter, ROW_RULES);
    return this.change(() => this.changes.purge(filter));
  }

  /** Ends the wait of delayed rows, and counts them. Ordered jobs keep their order. */
  async runNow(filter: JobFilter): Promise<number> {
    checkJobFilter('runNow', filter);
    return this.change(() => this.changes.runNow(filter));
  }

  /** Deletes rows that are not running, and counts them. None of their jobs starts afterwards. */
  async cancel(filter: JobFilter): Promise<number> {
    checkJobFilter('cancel', filter);
    return this.change(() => this.changes.cancel(filter));
  }

  private async change(work: () => Promise<number>): Promise<number> {
    const count = await this.outsideTransactions(work);
    if (count > 0) this.onChange?.();
    return count;
  }

  private async outsideTransactions<T>(work: () => Promise<T>): Promise<T> {
    const { database } = this;
    try {
      return await database.detached(work);
    } catch (error) {
      throw database.dialect.isMissingTable(error) ? missingTable(database, error) : error;
    }
  }
}
