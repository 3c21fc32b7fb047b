import { outermostOf } from '../../../effects/unit-of-work.js';
import type { HooksLogger } from '../../../nest/hooks.logger.js';
import { hasUnitOrHandle, type DeferredActions } from '../../../runner/deps.js';
import { HooksError } from '../../../support/errors.js';
import { quoted } from '../../../support/text.js';
import type { HooksOutboxOptions } from '../../hooks-outbox.options.js';
import type { Miss, Reachable } from './caller-transaction.js';

const PROBLEMS: Record<Miss, { readonly problem: string; readonly cures: string }> = {
  none: {
    problem: 'has jobs, but the outbox has found no transaction to write them in',
    cures:
      'Run the hook inside `hooks.transaction`. Or run it inside your own transaction, and pass ' +
      'that as `{ transaction }`. With `runAround`, the transaction goes around the run. If you ' +
      'wrote `query` yourself, it must use its third argument.',
  },
  ended: {
    problem: 'has a transaction that has already ended, as one does after a deadlock on MySQL',
    cures:
      'Await the run inside the transaction, and after a deadlock start that again, as the ' +
      '`attempts` of `hooks.transaction` do.',
  },
  otherDatabase: {
    problem: "is in a transaction of another database than the outbox's",
    cures:
      'Put the outbox on the database of the save, and use `hooks.transaction`. Or put ' +
      '`hooks.unitOfWork` around that transaction, so that the jobs are written after its commit.',
  },
};

/** Says so when a run's jobs cannot follow its transaction. */
export class MissedTransactions {
  private readonly warnedOf = new Set<string>();

  constructor(
    private readonly options: HooksOutboxOptions,
    private readonly logger: HooksLogger,
  ) {}

  /** Whether anything says that the run ought to be in a transaction. */
  expectsTransaction(run: DeferredActions, miss: Miss): boolean {
    return miss !== 'none' || hasUnitOrHandle(run) || this.options.requireTransaction === true;
  }

  /** The database has no transaction for the run. Throws if the run must not go on. */
  handle(run: DeferredActions, miss: Miss): void {
    const problem = `A run of ${quoted(run.hookName)} ${PROBLEMS[miss].problem}`;
    const { cures } = PROBLEMS[miss];
    if (this.isRefused(run, miss)) {
      throw new HooksError('HOOKS_NO_TRANSACTION', `${problem}. ${cures}`);
    }

    const isWorthAWarning =
      this.options.requireTransaction === undefined && this.expectsTransaction(run, miss);
    if (!isWorthAWarning || this.warnedOf.has(run.hookName)) return;
    this.warnedOf.add(run.hookName);
    this.logger.warn(
      `${problem}. So a job may be lost, or run for a save that was rolled back. ${cures} To ` +
        'refuse such runs, set `requireTransaction: true`. To allow them, set it to `false`.',
    );
  }

  /** Called when the run's outcome is final. The transaction should have ended by then. */
  warnIfStillOpen({ unit, hookName }: DeferredActions, { orm }: Reachable): void {
    if (!outermostOf(unit)?.outcome || orm?.state() !== 'open') return;
    this.logger.once(
      'warn',
      `A unit of work with a run of ${quoted(hookName)} has ended while its transaction is still ` +
        'open, so its rollbacks and after-commit actions do not follow the commit. Use ' +
        '`hooks.transaction`, or put the unit around the transaction: `@UnitOfWork()` goes above ' +
        '`@Transactional()`.',
    );
  }

  private isRefused({ unit, transaction }: DeferredActions, miss: Miss): boolean {
    if (miss === 'ended') return true;
    // With no unit to wait for, its jobs would run at once, whatever becomes of that transaction.
    const isSureToBeEarly = miss === 'otherDatabase' && transaction !== undefined && !unit;
    return this.options.requireTransaction ?? isSureToBeEarly;
  }
}
