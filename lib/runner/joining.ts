import type { UnitOfWork } from '../effects/unit-of-work.js';
import type { Eventual } from '../support/eventual.js';
import { quoted } from '../support/text.js';
import { afterRollback, runOf } from '../transactions/errors.js';
import type { DeferredActions } from './deps.js';
import type { Run } from './run.js';

/** Joins a run to the caller's unit and transaction, and calls `start`, which must do all of the run. */
export function joining<T>(run: Run, start: () => Eventual<T>, fallback?: UnitOfWork): Eventual<T> {
  const { units, transactions } = run.deps;
  if (transactions && units.isAfterRollback()) throw afterRollback(runOf(run.chain.hookName));
  const unit = units.current() ?? fallback;
  const given = givenTo(run);
  // Following the caller across `await` slows every promise, so it is done only for a reason.
  if (!transactions || (!unit && (given === undefined || !hasInlineActions(run)))) {
    run.join(unit);
    return start();
  }
  const abort = (reason: unknown): void => run.abort(reason);
  return transactions.whereabouts.join(
    { hookName: run.chain.hookName, given, unit, abort },
    (joined, participant) => {
      run.join(joined);
      if (participant) run.participant = participant;
      return start();
    },
  );
}

/** What the actions of a run get as `context.transaction`. */
export function transactionOf(run: Run): unknown {
  if (run.participant) return run.participant.handle;
  const isAfterItsRun = run.job !== undefined || run.scope !== undefined;
  return isAfterItsRun ? undefined : (givenTo(run) ?? run.deps.transactions?.driver.ambient());
}

/** Where the rows of a run go. */
export function destinationOf(
  run: Run,
): Pick<DeferredActions, 'transaction' | 'participant' | 'transactionBeside'> {
  const { participant } = run;
  const origin = participant?.scope.transaction.origin;
  if (origin?.kind === 'own') return { transaction: participant!.handle, participant };
  // The handle of a savepoint ends with it, and its rows may have to be taken back later.
  return {
    transaction: origin?.given ?? givenTo(run),
    transactionBeside: () => run.deps.transactions?.transactionBeside(),
  };
}

/** Called when an action registers a rollback. */
export function warnIfRollbackIsLost(run: Run): void {
  if (run.unit !== undefined || givenTo(run) === undefined) return;
  run.warn(
    `A run of ${quoted(run.chain.hookName)} has a \`transaction\`, but its rollbacks are not called ` +
      'if that is rolled back after the run. Open it with `hooks.transaction`, or put it inside `unitOfWork`.',
  );
}

/** Called when the work of a run in a unit has succeeded. */
export function warnOfSavepointWithoutUnit(run: Run, unit: UnitOfWork): void {
  const { transactions, hasOutbox } = run.deps;
  if (!transactions) return;
  if (!run.effects.followsOutcome && (hasOutbox || run.deferred === undefined)) return;
  const handle = transactionOf(run);
  if (handle === undefined) return;
  // A savepoint of `hooks.transaction` may be open beside the run, and the ORM counts that too.
  const mayBeAnothers = run.participant?.scope.hasOpenSavepoint;
  if (mayBeAnothers || transactions.driver.savepointDepth(handle) <= depthOf(unit)) return;
  run.warn(
    `A run of ${quoted(run.chain.hookName)} is in a savepoint that the ORM has opened, with no unit ` +
      'of work of its own. If that savepoint is rolled back, the after-commit actions of the run are ' +
      'still called, and its rollbacks are not. Open the savepoint with `hooks.transaction`.',
  );
}

function givenTo({ options }: Run): unknown {
  return options.transaction ?? undefined;
}

function hasInlineActions({ chain }: Run): boolean {
  return chain.actions.some(({ options }) => !options.defer && !options.afterCommit);
}

/** How many savepoints the units account for. */
function depthOf({ parent }: UnitOfWork): number {
  return parent ? depthOf(parent) + 1 : 0;
}
