import { invalidOption, rule } from '../support/check-options.js';
import { promised, settle } from '../support/eventual.js';
import { attachedDriver, type OpenTransaction, type TransactionDriver } from './driver.js';

/** The module option `database`: what a `from…` function gives, or a `transaction` of your own. */
export interface DatabaseOptions {
  /** Opens a transaction, for a client that has no adapter. */
  transaction?: OpenTransaction;
}

/** Provided under `OUTBOX_DRIVER`. It gets the app's `transaction`, to use if it has none itself. */
export type OutboxDriver = (fallback: OpenTransaction | undefined) => TransactionDriver | undefined;

export const OUTBOX_DRIVER = Symbol('OUTBOX_DRIVER');

export const aDatabase = rule(
  'what a `from…` function of `nest-hooks/orms` gives, such as `fromTypeOrm(dataSource)`, or `{ transaction }`',
  (value) => {
    if (typeof value !== 'object' || value === null) return false;
    const { transaction } = value as DatabaseOptions;
    // Not an ORM's client itself, whose method `transaction` has other arguments.
    const isOwn = Object.hasOwn(value, 'transaction') && typeof transaction === 'function';
    return isOwn || (transaction === undefined && attachedDriver(value) !== undefined);
  },
);

/** The one driver of an app, from the option `database` or from its outbox. */
export function chooseDriver(
  database: DatabaseOptions | undefined,
  outbox: OutboxDriver | undefined,
): TransactionDriver | undefined {
  const own = database?.transaction;
  const ofModule = own ? bareDriver(own) : database && attachedDriver(database);
  const ofOutbox = outbox?.(own);
  if (!ofModule || !ofOutbox) return ofModule ?? ofOutbox;
  if (ofModule.client === ofOutbox.client) return ofModule.host ? ofModule : ofOutbox;
  throw invalidOption(
    '`HooksModule`',
    "`database` is another client than the outbox's, so a save and its jobs could not share a " +
      'transaction. Leave `database` out, and `hooks.transaction` uses the client of the outbox.',
  );
}

/** For a client of which nothing is known but the function that opens its transactions. */
export function bareDriver(transaction: OpenTransaction): TransactionDriver {
  return {
    client: transaction,
    async open(work, { parent, isolation, options }) {
      const request = { parent, isolation, options };
      await promised(() => settle(transaction((handle) => work({ handle }), request)));
    },
    ambient: () => undefined,
    suspend: (work) => work(),
    isSameTransaction: (handle, other) => handle === other,
    savepointDepth: () => 0,
    throwIfAborted: async () => {},
    isSerial: async () => false,
  };
}
