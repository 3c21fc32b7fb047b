import { decidingUnit, outermostOf } from '../../../effects/unit-of-work.js';
import type { DeferredActions } from '../../../runner/deps.js';
import { quoted } from '../../../support/text.js';
import type { Database } from '../../table/database.js';
import type { TransactionCheck } from '../../table/probes/probe.js';
import { isDenied, lacksRight } from '../../table/refusals.js';
import { warnIfNoSavepoint } from '../no-savepoint.js';
import type { WriterContext } from '../writer-context.js';
import type { Reachable } from './caller-transaction.js';

/** The rows of one run, in the transaction that has written them. */
export interface WrittenRows {
  readonly ids: readonly string[];
  readonly run: DeferredActions;
  readonly caller: Reachable;
  readonly check: TransactionCheck;
}

/** What has failed, and so undoes a run. */
type Failed = 'run' | 'unit' | 'transaction';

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
export async function takeBack(context: WriterContext, rows: WrittenRows): Promise<void> {
  const { database, transitions, logger } = context;
  const { ids, run, caller } = rows;
  if (!isWithinReach(rows) || !(await isUncommitted(context, rows))) return;
  try {
    const deleted = await transitions.inserts.takeBack(caller.session, ids);
    if (deleted > 0) warnIfNoSavepoint(run, logger);
  } catch (error) {
    const problem = `A run of ${quoted(run.hookName)} has failed, but its jobs stay in its transaction`;
    if (!isDenied(error)) logger.error(problem, error);
    else logger.once('error', `${problem}: ${lacksRight('DELETE', database.label)}`);
  }
}

function whatFailed({ unit }: DeferredActions): Failed {
  const deciding = decidingUnit(unit);
  if (!deciding?.outcome) return 'run';
  return deciding.isTransaction ? 'transaction' : 'unit';
}

function isWithinReach({ run, caller }: WrittenRows): boolean {
  if (caller.orm?.state() === 'ended') return false;
  // After the outermost unit, the handle's connection may be serving another request.
  if (run.transaction !== undefined) return outermostOf(run.unit)?.outcome === undefined;
  return whatFailed(run) !== 'transaction';
}

async function isUncommitted(
  { database, logger }: WriterContext,
  { run, caller, check }: WrittenRows,
): Promise<boolean> {
  // It fails on a transaction that has ended or is aborted, and then there is nothing to take back.
  const state = await check(caller.session).catch(() => 'ended' as const);
  if (typeof state === 'string') return state === 'open';
  if (caller.orm?.state() === 'open' || !mayServeAnotherRequest(run, database)) return true;
  logger.once(
    'warn',
    `A unit of work with a run of ${quoted(run.hookName)} has failed, but the outbox cannot tell ` +
      `whether its jobs are committed, and leaves them. \`hooks.transaction\` would know. ${state.cure}`,
  );
  return false;
}

/** The transaction may have ended inside a unit, so its connection may be another request's. */
function mayServeAnotherRequest(run: DeferredActions, database: Database): boolean {
  const isShared = database.hasOneConnection || run.transaction !== undefined;
  return isShared && whatFailed(run) !== 'run';
}
