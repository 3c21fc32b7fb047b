import type { HooksLogger } from '../../../nest/hooks.logger.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { settlesWithin } from '../../../support/eventual.js';
import { quoted } from '../../../support/text.js';
import type { Database } from '../../table/database.js';
import { isAnsweredSoon } from '../../table/probes/root-client.js';
import type { SetUp } from '../../table/set-up.js';
import { sql } from '../../table/sql.js';

const PING = sql`SELECT 1`;
/** In milliseconds. */
const FREE_CONNECTION_TIMEOUT = 500;
const LONG_WAIT = 3000;

type Way = 'ambient' | 'given';

/**
 * A pool lends a connection to each transaction. A statement that misses its transaction needs
 * another. If none is left it waits for a transaction's end, while each of those waits for its run.
 */
export class Lockouts {
  /** The ways in which a write has reached its transaction with no help from an ORM. */
  private readonly provenWays = new Set<Way>();

  constructor(
    private readonly database: Database,
    private readonly setUp: SetUp,
  ) {}

  noteReached(run: DeferredActions): void {
    this.provenWays.add(wayOf(run));
  }

  /** A run that is in a transaction has a connection, so it gets an answer. */
  async isLockedOut(run: DeferredActions): Promise<boolean> {
    const { database } = this;
    if (!this.isWorthAsking(run)) return false;
    if (await isAnsweredSoon(database.session(run.transaction).run(PING))) return false;
    if (database.hasOneConnection) return true;
    // If the pool has a connection to spare, the run has one of its own, which is merely busy.
    const spare = database.detached(() => database.root.run(PING));
    return !(await settlesWithin(spare, FREE_CONNECTION_TIMEOUT));
  }

  /** On a larger pool, only a run that can fail, or can write after its unit, has a use for the answer. */
  private isWorthAsking(run: DeferredActions): boolean {
    const { hasOneConnection, options } = this.database;
    if (!this.setUp.isDone || this.provenWays.has(wayOf(run))) return false;
    if (hasOneConnection) return true;
    if (run.transaction !== undefined || run.unit?.connection) return false;
    return options.requireTransaction === true || run.unit !== undefined;
  }
}

/** Only warns, since a pool that is merely busy looks the same, and its statement will be sent yet. */
export async function warnIfKeptWaiting<T>(
  statements: Promise<T>,
  { hookName }: DeferredActions,
  logger: HooksLogger,
): Promise<T> {
  if (!(await settlesWithin(statements, LONG_WAIT))) {
    logger.once(
      'warn',
      `A run of ${quoted(hookName)} has waited ${LONG_WAIT} ms for the database. If it is inside a ` +
        'transaction that it was not given, it needs a second connection, and such runs can hold ' +
        'the whole pool for good. Open the transaction with `hooks.transaction`, or pass it as ' +
        '`{ transaction }`.',
    );
  }
  return statements;
}

function wayOf({ transaction }: DeferredActions): Way {
  return transaction === undefined ? 'ambient' : 'given';
}
