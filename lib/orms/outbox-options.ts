import { rule } from '../support/check-options.js';
import type { OpenTransaction } from '../transactions/driver.js';

/** The options of `HooksOutboxModule.forRoot`. A `from…` function gives `dialect` and `query`. */
export interface HooksOutboxOptions {
  /** `mysql` also serves MariaDB. */
  dialect: 'postgres' | 'mysql' | 'sqlite';
  /**
   * Runs one statement, with the dialect's own placeholders, and gives the rows of a `SELECT`. It
   * must use `transaction`, the run's option, if there is one, and else the caller's own transaction.
   */
  query: (sql: string, params: any[], transaction: any) => unknown;
  /** Opens a transaction for `hooks.transaction`. Needed only beside a `query` of your own. */
  transaction?: OpenTransaction;
  /** A name, or `schema.name`. Default `nest_hooks_outbox`. */
  table?: string;
  /** With `false`, create the table in a migration, from `outboxSchema`. Default `true`. */
  createTable?: boolean;
  /** Milliseconds between looks at the table, for the rows of other apps. Default 1,000. */
  pollInterval?: number;
  /** Milliseconds after a crash until another app takes over the jobs that were running. Default 30,000. */
  lease?: number;
  /**
   * What happens when a run has jobs but no transaction to write them in. `true` fails the run, and
   * `false` allows it. By default it is a warning, if the run is in a unit or has a `transaction`.
   */
  requireTransaction?: boolean;
  /** With `false`, this app only writes rows, and leaves them to other apps. Default `true`. */
  relay?: boolean;
}

export const aDialect = rule("'postgres', 'mysql' (also for MariaDB) or 'sqlite'", (value) =>
  ['postgres', 'mysql', 'sqlite'].includes(value as string),
);
