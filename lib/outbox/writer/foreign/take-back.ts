import { decidingUnit, outermostOf } from '../../../effects/unit-of-work.js';
import type { HooksLogger } from '../../../nest/hooks.logger.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { quoted } from '../../../support/text.js';
import type { Database } from '../../table/database.js';
import type { TransactionCheck } from '../../table/dialects/dialect.js';
import type { Transitions } from '../../table/transitions.js';
import type { CallerTransaction } from './caller-transaction.js';

/** The rows of one run, in the transaction that has written them. */
export interface WrittenRows {
  readonly ids: readonly string[];
  readonly run: DeferredActions;
  readonly caller: CallerTransaction;
  readonly isStillOpen: TransactionCheck;
}

/** Whether the run could still fail in a way that leaves its transaction open, and within reach. */
export function mayBeTakenBack({ isIntercepted, unit, transaction }: DeferredActions): boolean {
  if (isIntercepted) return true;
  if (transaction !== undefined) return unit?.parent !== undefined;
  for (let around = unit; around; around = around.parent) {
    if (!around.isTransaction) return true;
  }
  return false;
}

/**
 * Deletes the rows of a run that has failed, but only while they are not committed. Never rejects.
 *
 * | what has failed            | ambient transaction       | `transaction` option      |
 * | -------------------------- | ------------------------- | ------------------------- |
 * | the run, or an inner unit  | deleted, if it is open    | deleted, if it is open    |
 * | the outermost unit         | deleted, if it is open    | left: it is not used      |
 * | a unit of `withHooks`      | rolled back already       | as above                  |
 */
export async function takeBack(
  {
    database,
    transitions,
    logger,
  }: { database: Database; transitions: Transitions; logger: HooksLogger },
  { ids, run, caller, isStillOpen }: WrittenRows,
): Promise<void> {
  const session = caller.session!;
  if (!isWithinReach(run, caller)) return;
  // It fails on a transaction that has ended or is aborted, and then there is nothing to take back.
  const isOpen = await isStillOpen(session).catch(() => false);
  if (!isOpen) return;
  if (isOpen === 'unsure' && mayServeAnotherRequest(run, database)) {
    logger.once(
      'warn',
      `A unit of work with a run of ${quoted(run.hookName)} has failed, but the outbox cannot tell ` +
        'whether its jobs are committed, and leaves them. Let `query` give the rows of `SHOW` too.',
    );
    return;
  }
  try {
    await transitions.inserts.takeBack(session, ids);
  } catch (error) {
    const problem = `A run of ${quoted(run.hookName)} has failed, but its jobs stay in its transaction`;
    logger.error(problem, error);
  }
}

function isWithinReach({ unit, transaction }: DeferredActions, caller: CallerTransaction): boolean {
  if (caller.orm?.state() === 'ended') return false;
  // After the outermost unit, the handle's connection may be serving another request.
  if (transaction !== undefined) return !outermostOf(unit)?.outcome;
  // The database has rolled back with an adapter's unit.
  const deciding = decidingUnit(unit);
  return !(deciding?.outcome && deciding.isTransaction);
}

/** The transaction may have ended inside the unit, so its connection may be another request's. */
function mayServeAnotherRequest(
  { unit, transaction }: DeferredActions,
  database: Database,
): boolean {
  const isShared = database.hasOneConnection || transaction !== undefined;
  return isShared && decidingUnit(unit)?.outcome !== undefined;
}
