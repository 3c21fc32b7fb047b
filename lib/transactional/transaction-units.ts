import { TransactionHost, type TransactionalAdapterOptions } from '@nestjs-cls/transactional';
import type { UnitConnection, UnitOfWork } from '../effects/unit-of-work.js';
import type { HooksService } from '../hooks.service.js';
import { HooksLogger } from '../nest/hooks.logger.js';
import { invalidOption } from '../support/check-options.js';
import { promised } from '../support/eventual.js';
import { inUnit } from '../transactions/in-unit.js';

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

  private inUnit(work: Work, transaction: Transaction): Promise<unknown> {
    const { units, transactions } = this.hooks;
    // The transaction is left first, or what follows would meet one that has been released.
    const open = (attempt: Work): Promise<unknown> =>
      promised(() => transaction.run(attempt)).finally(() => transaction.leave());
    if (!units || transactions?.isOpening(this)) return open(work);

    const begin = (): UnitOfWork => {
      this.checkConnectionName();
      return units.begin(transaction.isIndependent(), this);
    };
    const suspend = (rollBack: () => Promise<void>): Promise<void> => this.suspend(rollBack);
    return inUnit<unknown[]>(units, { open, begin, suspend }, async (unit, ...args) => {
      const result: unknown = await work(...args);
      const driver = transactions?.driver;
      // PostgreSQL answers the `COMMIT` of an aborted transaction with a rollback, and no error.
      if (!unit.parent && driver?.host === this.host) await driver.throwIfAborted(this.host.tx);
      return result;
    });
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
