import { bareDriver } from '../transactions/database.js';
import type { OpenTransaction, TransactionDriver } from '../transactions/driver.js';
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
      await bare.open(
        (opened) => check.around(checked(opened.handle), () => work(opened)),
        request,
      );
    },
  };
}
