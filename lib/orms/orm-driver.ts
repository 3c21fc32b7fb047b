import { isInAbortedTransaction } from '../support/driver-errors.js';
import { ignore, promised, type Failure } from '../support/eventual.js';
import type {
  DriverRequest,
  OpenedTransaction,
  TransactionDriver,
} from '../transactions/driver.js';
import { notCommitted } from '../transactions/not-committed.js';
import type { DialectName, HandleWork, OrmClient, OrmTransactions, Target } from './client.js';
import { EndCheck } from './end-check.js';
import { cannotOpen, noParent } from './errors.js';
import {
  activeTransactionOf,
  beginInHost,
  isHost,
  outsideHost,
  withHostOn,
  type OrmTransactionHost,
} from './host.js';
import { OpenHandle } from './open-handle.js';
import type { Connections } from './orm.js';
import { inSqlSavepoint } from './savepoints.js';

type Work = (opened: OpenedTransaction) => Promise<void>;

/** One call of the work. A host's adapter may make several. */
interface Attempt {
  readonly handle: unknown;
  readonly done: Promise<void>;
  failure?: Failure;
}

/** Opens the transactions of `hooks.transaction` through an adapter. */
export class OrmDriver implements TransactionDriver {
  readonly client: unknown;
  private readonly transactions: OrmTransactions;
  private readonly check: EndCheck;

  constructor(
    private readonly orm: OrmClient,
    private readonly dialect: DialectName,
    private readonly connections: () => Connections,
    readonly host: OrmTransactionHost | undefined,
  ) {
    this.transactions = orm.transactions;
    this.client = orm.transactions.owner;
    this.check = new EndCheck(dialect);
  }

  async open(work: Work, request: DriverRequest): Promise<void> {
    const isSavepoint = request.parent !== undefined;
    let latest: Attempt | undefined;
    const attempt: HandleWork = (handle) => {
      const done = promised(() =>
        this.enter(handle, isSavepoint, () => this.perform(handle, work)),
      );
      const current: Attempt = (latest = { handle, done });
      return done.catch((error) => {
        current.failure = { error };
        throw error;
      });
    };
    try {
      await (isSavepoint ? this.savepoint(request.parent, attempt) : this.begin(attempt, request));
    } catch (error) {
      if (latest && !isSavepoint && this.dialect === 'sqlite') {
        const ofCommit = latest.failure ? undefined : error;
        await this.transactions.recover?.(latest.handle, ofCommit).catch(ignore);
      }
      if (!latest && isInAbortedTransaction(error)) throw notCommitted(error);
      // A rollback fails if the transaction has ended already, and some ORMs report only that.
      throw latest?.failure ? latest.failure.error : error;
    }
    // After `rollback()`, Knex resolves at once, while the work goes on.
    await latest?.done;
  }

  ambient(): unknown {
    return (this.host && activeTransactionOf(this.host)) ?? this.transactions.ambient?.();
  }

  suspend<T>(work: () => Promise<T>): Promise<T> {
    const { host, transactions } = this;
    const outsideOrm = (): Promise<T> =>
      transactions.suspend && transactions.ambient?.() ? transactions.suspend(work) : work();
    return host?.isTransactionActive() ? outsideHost(host, outsideOrm) : outsideOrm();
  }

  /** A value that is no transaction of this client is not even the same as itself. */
  isSameTransaction(handle: unknown, other: unknown): boolean {
    const key = this.keyOf(handle);
    return key !== undefined && key === this.keyOf(other);
  }

  savepointDepth(given: unknown): number {
    const handle = handleOf(given);
    return this.targetOf(handle) ? (this.transactions.savepointDepth?.(handle) ?? 0) : 0;
  }

  async throwIfAborted(handle: unknown): Promise<void> {
    if (this.dialect !== 'postgres') return;
    const transaction = await this.follow(handleOf(handle));
    if (transaction && (await this.check.stateOf(transaction)) === 'aborted') throw notCommitted();
  }

  async isSerial(): Promise<boolean> {
    return this.connections().limit === 1;
  }

  whyItCannotBegin(): string | undefined {
    return this.transactions.whyItCannotBegin?.(this.host !== undefined);
  }

  private begin(work: HandleWork, request: DriverRequest): Promise<unknown> {
    const { host, transactions } = this;
    const reason = this.whyItCannotBegin();
    if (reason) throw cannotOpen(reason);
    transactions.checkCanBegin?.();
    // SQLite's transactions are all serializable, and some ORMs refuse to be told of a level there.
    const isolation = this.dialect === 'sqlite' ? undefined : request.isolation;
    const { options } = request;
    const settings = transactions.settingsFor?.({ ...request, isolation }) ?? {
      ...options,
      ...(isolation && { isolationLevel: isolation }),
    };
    return host ? beginInHost(host, work, settings) : transactions.begin(work, settings);
  }

  private async savepoint(given: unknown, work: HandleWork): Promise<unknown> {
    const handle = handleOf(given);
    const parent = await this.follow(handle);
    if (!parent) throw noParent();
    if (parent.hasEnded()) throw notCommitted();
    // Outside a transaction, SQLite takes a savepoint for a new one, and its release commits.
    const mustAsk = this.dialect === 'sqlite' || parent.isBare;
    if (mustAsk && (await this.check.stateOf(parent)) !== 'open') throw notCommitted();
    return (
      this.transactions.savepoint?.(handle, work) ?? inSqlSavepoint(parent.send, () => work(handle))
    );
  }

  private enter(handle: unknown, isSavepoint: boolean, work: () => Promise<void>): Promise<void> {
    const { host, transactions } = this;
    if (!this.targetOf(handle)) {
      throw cannotOpen(
        'was given no transaction by the client. Turn its transactions on, and if the adapter has ' +
          "a `TransactionHost`, make sure that its `tx` is the ORM's own handle.",
      );
    }
    const inOrm = (): Promise<void> => transactions.enter?.(handle, work, isSavepoint) ?? work();
    return host && isSavepoint ? withHostOn(host, handle, inOrm) : inOrm();
  }

  private async perform(handle: unknown, work: Work): Promise<void> {
    const { transactions } = this;
    const transaction = await this.follow(handle);
    if (!transaction) throw notCommitted();
    let hasLeftovers = false;
    const opened: OpenedTransaction = {
      handle,
      hasEnded: () => transaction.hasEnded(),
      flush: transactions.flush && (() => this.flush(handle, transaction)),
      cutOff: () => {
        hasLeftovers = true;
        transaction.keepStatementsInOrder();
      },
    };
    try {
      await this.check.around(transaction, () => work(opened));
    } finally {
      // Only now, since the check goes through the handle too.
      if (hasLeftovers) transactions.cutOff?.(handle);
    }
  }

  private async flush(handle: unknown, transaction: OpenHandle): Promise<void> {
    if (transaction.hasEnded()) throw notCommitted();
    try {
      await this.transactions.flush?.(handle);
    } catch (error) {
      throw isInAbortedTransaction(error) ? notCommitted(error) : error;
    }
  }

  private async follow(handle: unknown): Promise<OpenHandle | undefined> {
    const target = this.targetOf(handle);
    if (!target) return undefined;
    return new OpenHandle(target, this.dialect, await this.transactions.connectionOf?.(handle));
  }

  private keyOf(given: unknown): unknown {
    const handle = handleOf(given);
    return this.targetOf(handle) && this.transactions.keyOf(handle);
  }

  /** Gives nothing unless the value is a transaction of this client. */
  private targetOf(handle: unknown): Target | undefined {
    if (handle === undefined || handle === null) return undefined;
    const target = this.orm.resolve(handle);
    if (typeof target !== 'object') return undefined;
    // A single connection of pg is its own handle, so only its adapter can tell.
    return target.transaction || this.transactions.isOwnHandle?.(handle) ? target : undefined;
  }
}

/** A run may be given the host in place of its transaction. */
function handleOf(given: unknown): unknown {
  return isHost(given) ? activeTransactionOf(given) : given;
}
