import { outermostOf } from '../../../effects/unit-of-work.js';
import type { HooksLogger } from '../../../nest/hooks.logger.js';
import { hasUnitOrHandle, type DeferredActions } from '../../../runner/deps.js';
import { HooksError } from '../../../support/errors.js';
import { quoted } from '../../../support/text.js';
import type { HooksOutboxOptions } from '../../hooks-outbox.options.js';
import type { CallerTransaction } from './caller-transaction.js';

const CURES =
  'Run the hook inside the transaction, and pass that as `{ transaction }`. With `runAround`, the ' +
  'transaction goes around the run. If you wrote `query` yourself, it must use its third argument.';

/** Says so when a run's jobs cannot follow its transaction. */
export class MissedTransactions {
  private readonly warnedOf = new Set<string>();

  constructor(
    private readonly options: HooksOutboxOptions,
    private readonly logger: HooksLogger,
  ) {}

  /** Whether anything says that the run ought to be in a transaction. */
  expectsTransaction(run: DeferredActions, caller: CallerTransaction): boolean {
    return (
      hasUnitOrHandle(run) || caller.wasBegun === true || this.options.requireTransaction === true
    );
  }

  /** The database has no transaction for the run. Throws if the run must not go on. */
  handle(run: DeferredActions, caller: CallerTransaction): void {
    const { requireTransaction } = this.options;
    const subject = `A run of ${quoted(run.hookName)}`;
    if (caller.wasBegun) {
      throw new HooksError(
        'HOOKS_NO_TRANSACTION',
        `${subject} has a transaction that has already ended, as one does after a deadlock on ` +
          'MySQL. Await the run inside the transaction, and after a deadlock start that again.',
      );
    }
    const problem = caller.isOnOtherDatabase
      ? `${subject} is in a transaction of another database than the outbox's`
      : `${subject} has jobs, but the outbox has found no transaction to write them in`;
    const cures = caller.isOnOtherDatabase ? 'Put the outbox on the database of the save.' : CURES;
    if (requireTransaction) throw new HooksError('HOOKS_NO_TRANSACTION', `${problem}. ${cures}`);

    const isWorthAWarning =
      requireTransaction === undefined && this.expectsTransaction(run, caller);
    if (!isWorthAWarning || this.warnedOf.has(run.hookName)) return;
    this.warnedOf.add(run.hookName);
    this.logger.warn(
      `${problem}. So a job may be lost, or run for a save that was rolled back. ${cures} To ` +
        'refuse such runs, set `requireTransaction: true`. To allow them, set it to `false`.',
    );
  }

  /** Called when the run's outcome is final. The transaction should have ended by then. */
  warnIfStillOpen({ unit, hookName }: DeferredActions, caller: CallerTransaction): void {
    if (!outermostOf(unit)?.outcome || caller.orm?.state() !== 'open') return;
    this.logger.once(
      'warn',
      `A unit of work with a run of ${quoted(hookName)} has ended while its transaction is still ` +
        'open, so its rollbacks and after-commit actions do not follow the commit. Put the unit ' +
        'around the transaction: `@UnitOfWork()` goes above `@Transactional()`.',
    );
  }
}
