import {
  aCount,
  aName,
  checkOptions,
  invalidOption,
  type Rules,
} from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import { TRANSACTION_TIMEOUT, type Database } from './table/database.js';
import { Queries } from './table/queries.js';
import { idsOf } from './table/session.js';
import { missingTable } from './table/set-up.js';
import { Transitions } from './table/transitions.js';

/** What `HooksOutbox.stats` gives, for the whole table. */
export interface OutboxStats {
  /** Rows that are due, and that no app has started. */
  waiting: number;
  /** Rows that wait for their `delay`, a debounce or a retry. */
  delayed: number;
  /** Rows whose job an app has started. */
  running: number;
  /** Rows that `failed` lists. */
  failed: number;
  /** How long the oldest waiting row has been due. It is 0 if there is none. */
  lagMs: number;
}

/** A row whose job has failed for good. */
export interface FailedOutboxRow {
  /** The `jobId`. */
  id: string;
  /** The name of the job's action. */
  action: string;
  /** The error's message, and those of its causes. */
  failure: string;
}

/** Picks failed rows. A row must match every key that is given. */
interface RowFilter {
  /** The `jobId`. */
  id?: string;
  /** The name of an action. */
  action?: string;
}

/** The options of `HooksOutbox.failed`. */
interface FailedOptions {
  /** Only the rows of the action with this name. */
  action?: string;
  /** The most rows to give. Default 100. */
  limit?: number;
  /** The `id` of the last row of the page before. */
  after?: string;
}

const DEFAULT_LIMIT = 100;
const FILTER_RULES: Rules<RowFilter> = { id: aName, action: aName };
const FAILED_RULES: Rules<FailedOptions> = { action: aName, limit: aCount, after: aName };

/** Shows the state of the outbox, and retries or deletes its failed rows. Any module can inject it. */
export class HooksOutbox {
  /**
   * Tells this app's relay that rows are due.
   * @internal
   */
  onRetry: (() => void) | undefined;
  private readonly queries: Queries;
  private readonly transitions: Transitions;

  /** @internal */
  constructor(private readonly database: Database) {
    if (!database) {
      throw new HooksError(
        'HOOKS_DUPLICATE_ROOT',
        '`HooksOutbox` cannot be built on its own. Take it out of `providers`: `HooksOutboxModule` provides it.',
      );
    }
    this.queries = new Queries(database);
    this.transitions = new Transitions(database);
  }

  /** Counts the rows in each state. */
  stats(): Promise<OutboxStats> {
    return this.outsideTransactions(() => this.queries.stats());
  }

  /** Lists a page of the failed rows, oldest first. */
  async failed(options: FailedOptions = {}): Promise<FailedOutboxRow[]> {
    const owner = '`HooksOutbox.failed()`';
    checkOptions<FailedOptions>(owner, options, FAILED_RULES);
    refuseUndefined(owner, options, ['action']);
    const { action, limit = DEFAULT_LIMIT, after } = options;
    return this.outsideTransactions(async () => {
      const afterSeq = after === undefined ? undefined : await this.queries.seqOf(after);
      if (after !== undefined && afterSeq === undefined) {
        const cure = 'If it has been retried or purged, start again without `after`.';
        throw invalidOption(owner, `\`after\` is the id of no row. ${cure}`);
      }
      return this.queries.failedRows(action, afterSeq, limit);
    });
  }

  /** Makes failed rows due again, each with all its attempts, and counts them. No filter means all. */
  async retry(filter: RowFilter = {}): Promise<number> {
    const count = await this.changeFailed('retry', filter);
    if (count > 0) this.onRetry?.();
    return count;
  }

  /** Deletes failed rows, and counts them. No filter means all. */
  purge(filter: RowFilter = {}): Promise<number> {
    return this.changeFailed('purge', filter);
  }

  private async changeFailed(transition: 'retry' | 'purge', filter: RowFilter): Promise<number> {
    const owner = `\`HooksOutbox.${transition}()\``;
    checkOptions<RowFilter>(owner, filter, FILTER_RULES);
    refuseUndefined(owner, filter, ['id', 'action']);
    return this.outsideTransactions(async () => {
      await this.database.awaitNoTransaction(TRANSACTION_TIMEOUT);
      let count = 0;
      for await (const rows of this.queries.failedPages(filter)) {
        await this.transitions[transition](idsOf(rows));
        count += rows.length;
      }
      return count;
    });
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

/** A variable that is `undefined` by mistake must not turn one row into all of them. */
function refuseUndefined(owner: string, filter: RowFilter, keys: (keyof RowFilter)[]): void {
  for (const key of keys) {
    if (!(key in filter) || filter[key] !== undefined) continue;
    throw invalidOption(owner, `${quoted(key)} is undefined. Give it a value, or leave it out.`);
  }
}
