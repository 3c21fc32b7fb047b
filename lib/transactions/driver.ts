/** An isolation level of SQL. */
export type Isolation = 'read committed' | 'repeatable read' | 'serializable';

/** What `hooks.transaction` asks of a `transaction` function of your own. */
export interface TransactionRequest {
  /** The handle of an open transaction. If it is set, open a savepoint of that. */
  readonly parent?: any;
  readonly isolation?: Isolation;
  /** The caller's `options`, as they are. */
  readonly options?: any;
}

/** Calls `work` with a new transaction's handle. Commits if that resolves, and else rolls back and rejects. */
export type OpenTransaction = (
  work: (transaction: any) => Promise<unknown>,
  request: TransactionRequest,
) => unknown;

export interface DriverRequest extends TransactionRequest {
  /** Milliseconds that the work may take, for an ORM that has a limit of its own. */
  readonly timeout?: number;
}

/** A transaction or a savepoint, while its work runs. */
export interface OpenedTransaction {
  /** The ORM's own handle. */
  readonly handle: unknown;
  /** Whether the work has ended the transaction, if the client knows that without a statement. */
  hasEnded?(): boolean;
  /** Sends the writes that the ORM has kept for the commit, whose entity events may run hooks. */
  flush?(): Promise<void>;
  /**
   * Some work that has the handle will outlive the transaction. It is called before the work settles,
   * and only on an outermost transaction. That still commits or rolls back as usual, but afterwards
   * no statement of its handle, or of a savepoint's, reaches the database.
   */
  cutOff?(): void;
}

/** Opens the transactions of one client. */
export interface TransactionDriver {
  /** The root client, or what stands for it. Two drivers with the same one serve one database. */
  readonly client: unknown;
  /** The `TransactionHost` that it opens through. */
  readonly host?: unknown;

  /**
   * Calls `work` in a savepoint of `parent`, or else in a new transaction, even inside an ambient one.
   * If the app has an ambient transaction, this is it while `work` runs.
   *
   * It resolves only if the work is committed, or its savepoint released. If the work has hidden
   * the transaction's end, it rejects with `notCommitted()`. When it settles, the connection is back
   * in the pool. The ORM may call `work` again, after it has rolled the earlier call back.
   */
  open(work: (opened: OpenedTransaction) => Promise<void>, request: DriverRequest): Promise<void>;

  /** The handle of the ambient transaction that the caller is in. It is cheap, and never throws. */
  ambient(): unknown;

  /** Calls `work` outside any ambient transaction. */
  suspend<T>(work: () => Promise<T>): Promise<T>;

  /**
   * Whether two handles are of one transaction, be it through its savepoints. It is cheap, and takes
   * any value.
   */
  isSameTransaction(handle: unknown, other: unknown): boolean;

  /** How many of the ORM's own savepoints are open around a handle, or 0 if it does not tell. */
  savepointDepth(handle: unknown): number;

  /** Rejects with `notCommitted()` if PostgreSQL has aborted a transaction that something else opened. */
  throwIfAborted(handle: unknown): Promise<void>;

  /** Gives the end of a sentence about `hooks.transaction` if, in this app, it opens only savepoints. */
  whyItCannotBegin?(): string | undefined;

  /** Whether only one transaction can be open at a time, as on SQLite or a single connection. */
  isSerial(): Promise<boolean>;
}

/** A symbol, so that it survives a spread of the options and yet is no option itself. */
const DRIVER = Symbol.for('nest-hooks:driver');

/** What a `from…` function gives, with its driver attached. */
export function withDriver<Options extends object>(
  options: Options,
  driver: TransactionDriver,
): Options {
  return Object.assign(options, { [DRIVER]: driver });
}

/** Absent if the options were written by hand. */
export function attachedDriver(options: object): TransactionDriver | undefined {
  return (options as { [DRIVER]?: TransactionDriver })[DRIVER];
}
