import type { Failure } from '../support/eventual.js';
import { bareDriver } from '../transactions/database.js';
import type {
  OpenedTransaction,
  OpenTransaction,
  TransactionDriver,
} from '../transactions/driver.js';
import { notCommitted } from '../transactions/not-committed.js';
import { EndCheck, type Checked } from './end-check.js';
import type { HooksOutboxOptions } from './outbox-options.js';

/** For a `transaction` of the app's own. The outbox's `query` finds out whether the work has ended it. */
export function handWrittenDriver(
  options: HooksOutboxOptions & { transaction: OpenTransaction },
  isSerial: () => Promise<boolean>,
): TransactionDriver {
  const bare = bareDriver(options.transaction);
  const check = new EndCheck(options.dialect);
  const checked = (handle: unknown): Checked => ({
    send: async (sql) => options.query(sql, [], handle),
  });
  return {
    ...bare,
    isSerial,
    async open(work, request) {
      // Outside a transaction, SQLite takes a savepoint for a new one, and its release commits.
      if (request.parent !== undefined && options.dialect === 'sqlite') {
        if ((await check.stateOf(checked(request.parent))) !== 'open') throw notCommitted();
      }
      let failure: Failure | undefined;
      const attempt = async (opened: OpenedTransaction): Promise<void> => {
        failure = undefined;
        try {
          await check.around(checked(opened.handle), () => work(opened));
        } catch (error) {
          failure = { error };
          throw error;
        }
      };
      await bare.open(attempt, request).catch((error) => (failure ??= { error }));
      // A rollback fails if the transaction has ended already, and some clients report only that.
      if (failure) throw failure.error;
    },
  };
}
