import { decidingUnit, outermostOf } from '../../effects/unit-of-work.js';
import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { DeferredActions } from '../../runner/deps.js';
import { quoted } from '../../support/text.js';
import type { TransactionCheck } from '../table/dialects/dialect.js';
import type { Transitions } from '../table/transitions.js';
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

/** Deletes the rows of a run that has failed, but only while they are not committed. Never rejects. */
export async function takeBack(
  { transitions, logger }: { transitions: Transitions; logger: HooksLogger },
  { ids, run, caller, isStillOpen }: WrittenRows,
): Promise<void> {
  const session = caller.session!;
  if (!isWithinReach(run, caller)) return;
  // It fails on a transaction that has ended or is aborted, and then there is nothing to take back.
  if (!(await isStillOpen(session).catch(() => false))) return;
  try {
    await transitions.takeBack(session, ids);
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
