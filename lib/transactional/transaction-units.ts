import { TransactionHost, type TransactionalAdapterOptions } from '@nestjs-cls/transactional';
import type { UnitConnection, UnitOfWork } from '../effects/unit-of-work.js';
import type { HooksService } from '../hooks.service.js';
import { HooksLogger } from '../nest/hooks.logger.js';
import { invalidOption } from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import { promised, type Failure } from '../support/eventual.js';

type AdapterOptions = TransactionalAdapterOptions<unknown, unknown>;
type Work = (...args: any[]) => Promise<any>;

interface Transaction {
  /** Has the adapter call the work in a transaction or a savepoint, perhaps more than once. */
  run(work: Work): Promise<unknown>;
  /** Asked when the work starts. */
  isIndependent(): boolean;
  /** Puts the caller back where it was before. */
  leave(): void;
}

/** Makes a unit of work of each transaction and savepoint of one connection. */
export class TransactionUnits implements UnitConnection {
  private readonly logger = new HooksLogger();

  constructor(
    private readonly adapter: AdapterOptions,
    private readonly hooks: HooksService,
    private readonly connectionName: string | undefined,
  ) {}

  /** What `ClsPluginTransactional` gets in place of the adapter's own options. */
  options(): AdapterOptions {
    const { adapter } = this;
    return {
      ...adapter,
      wrapWithTransaction: (options, work, setTx) =>
        this.inUnit(work, {
          run: (attempt) => adapter.wrapWithTransaction(options, attempt, setTx),
          isIndependent: () => true,
          leave: () => setTx(undefined),
        }),
      wrapWithNestedTransaction: (options, work, setTx, parent) => {
        const leave = (): void => setTx(parent);
        if (adapter.wrapWithNestedTransaction) {
          return this.inUnit(work, {
            run: (attempt) => adapter.wrapWithNestedTransaction!(options, attempt, setTx, parent),
            isIndependent: () => false,
            leave,
          });
        }
        // The plugin does the same with such an adapter. The unit follows what the database does.
        this.warnOfNoSavepoints();
        return this.inUnit(work, {
          run: (attempt) => adapter.wrapWithTransaction(options, attempt, setTx),
          isIndependent: () => this.host.tx !== parent,
          leave,
        });
      },
    };
  }

  /** `NotSupported` suspends a transaction without telling the adapter, so the host is asked. */
  isActive(): boolean {
    try {
      return this.host.isTransactionActive();
    } catch {
      return false;
    }
  }

  suspend<T>(work: () => Promise<T>): Promise<T> {
    return this.host.withoutTransaction(work);
  }

  private get host(): TransactionHost<any> {
    return TransactionHost.getInstance(this.connectionName);
  }

  /** Each attempt is a unit of its own, which stays open until its commit has an outcome. */
  private async inUnit(work: Work, transaction: Transaction): Promise<unknown> {
    const { units } = this.hooks;
    if (!units) return transaction.run(work).finally(() => transaction.leave());
    let unit: UnitOfWork | undefined;
    let workFailure: Failure | undefined;

    const attempt: Work = async (...args) => {
      this.checkConnectionName();
      const previous = unit;
      if (previous) {
        const { error } = workFailure ?? { error: notCommitted() };
        await this.suspend(async () => units.fail(previous, error));
      }
      workFailure = undefined;
      unit = units.begin(transaction.isIndependent(), this);
      try {
        return await units.within(unit, () => work(...args));
      } catch (error) {
        workFailure = { error };
        throw error;
      }
    };

    let result: unknown;
    try {
      // The transaction is left first, or what follows would meet one that has been released.
      result = await promised(() => transaction.run(attempt)).finally(() => transaction.leave());
    } catch (error) {
      if (unit) await units.fail(unit, error);
      throw error;
    }
    return unit ? units.succeed(unit, result) : result;
  }

  private checkConnectionName(): void {
    if (this.isActive()) return;
    const cure = 'give it the same `connectionName` as `ClsPluginTransactional`.';
    throw invalidOption('`withHooks()`', cure);
  }

  private warnOfNoSavepoints(): void {
    this.logger.once(
      'warn',
      '`Propagation.Nested` was used, but the transactional adapter has no savepoints. The ' +
        'method gets a separate transaction, so its save and its jobs stay if the outer one ' +
        "rolls back. Use `Propagation.Required`, or turn on the adapter's savepoints (for " +
        'Prisma, with `sqlFlavor`).',
    );
  }
}

function notCommitted(): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    'The transaction was not committed, and the adapter is running it again.',
  );
}
