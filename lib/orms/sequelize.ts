import { invalidOption } from '../support/check-options.js';
import { outboxOptions, type OrmOptions } from './adapter.js';
import {
  hasMethods,
  poolOf,
  requireMember,
  tracked,
  type Adapter,
  type HandleWork,
  type OrmTransactions,
  type Statement,
  type Target,
} from './client.js';
import type { OrmTransactionHost } from './host.js';
import type { HooksOutboxOptions } from './outbox-options.js';
import { splitAtPlaceholders, withMySqlLiterals } from './sql-text.js';

interface Sequelize {
  getDialect(): string;
  query(sql: string, options: object): Promise<unknown[]>;
  transaction(options: object, work: HandleWork): Promise<unknown>;
}

/** What `Sequelize.useCLS` was given. */
interface Namespace {
  get(key: string): any;
  set(key: string, value: unknown): unknown;
  run(work: () => void): unknown;
}

interface Transaction {
  readonly sequelize: Sequelize;
  readonly connection?: unknown;
  readonly finished?: 'commit' | 'rollback';
  /** Set for a savepoint. */
  readonly parent?: Transaction;
}

/**
 * The outbox's options for a `Sequelize` instance. A run's `transaction` is a Sequelize
 * `Transaction`. Without one, it joins that of the host or of `Sequelize.useCLS`.
 */
export function fromSequelize(
  client: { getDialect: unknown; getQueryInterface: unknown } | OrmTransactionHost,
  options?: OrmOptions,
): HooksOutboxOptions {
  return outboxOptions(SEQUELIZE, client, options);
}

const SEQUELIZE: Adapter = {
  name: 'fromSequelize',
  expects: { client: 'a `Sequelize` instance', transaction: 'a Sequelize `Transaction`' },
  open(sequelize) {
    if (!isSequelize(sequelize)) return undefined;
    if (hasMethods(sequelize, 'getCurrentClsTransaction')) {
      throw invalidOption(
        '`fromSequelize()`',
        'it serves Sequelize 6, and would miss the ambient transactions of Sequelize 7. Use ' +
          'Sequelize 6, or write `query` and `transaction` yourself.',
      );
    }
    // `_cls` is set only by `useCLS`, so the method that reads it stands for it.
    requireMember(
      SEQUELIZE.name,
      'Sequelize._clsRun',
      hasMethods(sequelize.constructor, '_clsRun'),
    );
    const root: Target = { run: (statement) => runOn(sequelize, null, statement) };
    return {
      database: sequelize.getDialect(),
      root,
      transactions: transactionsOf(sequelize),
      connections() {
        const pool = sequelize.connectionManager?.pool;
        return poolOf((pool?.write ?? pool)?.maxSize);
      },
      resolve(handle) {
        const transaction = isSequelize(handle) ? ambientTransactionOf(handle) : handle;
        if (!transaction) return root;
        if (!hasMethods(transaction, 'commit', 'afterCommit')) return undefined;
        if (transaction.sequelize !== sequelize) return 'foreign';
        return {
          run: (statement) => runOn(sequelize, transaction, statement),
          transaction: tracked(() => hasEnded(transaction)),
        };
      },
    };
  },
};

function isSequelize(value: unknown): boolean {
  return hasMethods(value, 'query', 'getDialect', 'getQueryInterface');
}

function namespaceOf(sequelize: Sequelize): Namespace | undefined {
  return (sequelize.constructor as { _cls?: Namespace })._cls;
}

/** All instances share the namespace of `useCLS`, so this may be of another database. */
function ambientTransactionOf(sequelize: Sequelize): Transaction | undefined {
  return namespaceOf(sequelize)?.get('transaction') ?? undefined;
}

function inNewContext<T>(
  namespace: Namespace,
  transaction: Transaction | null,
  work: () => Promise<T>,
): Promise<T> {
  let result!: Promise<T>;
  namespace.run(() => {
    namespace.set('transaction', transaction);
    namespace.set(WORKING, undefined);
    result = work();
  });
  return result;
}

/**
 * The transaction whose work is going on. After a deadlock Sequelize rolls that back and takes it out
 * of the namespace, but the runs of the work must fail with it, and not go on without one.
 */
const WORKING = 'nest-hooks:transaction';

/** Savepoints are made in SQL: Sequelize gives nested ones the same name, and so undoes too little. */
function transactionsOf(sequelize: Sequelize): OrmTransactions {
  return {
    owner: sequelize,
    settingsFor: ({ isolation, options }) => ({
      ...options,
      ...(isolation && { isolationLevel: isolation.toUpperCase() }),
    }),
    begin: (work, options) => sequelize.transaction(options, work),
    enter(transaction, work) {
      const namespace = namespaceOf(sequelize);
      if (!namespace) return work();
      const noteAndWork = async (): Promise<void> => {
        if (namespace.get(WORKING)?.transaction === transaction) return work();
        const working: { transaction?: Transaction } = { transaction };
        namespace.set(WORKING, working);
        await work().finally(() => delete working.transaction);
      };
      const isAmbient = ambientTransactionOf(sequelize) === transaction;
      return isAmbient ? noteAndWork() : inNewContext(namespace, transaction, noteAndWork);
    },
    async recover({ connection }, errorOfCommit) {
      if (errorOfCommit) await new Promise((resolve) => connection.run('ROLLBACK', resolve));
    },
    keyOf: (handle) => transactionsAround(transactionOf(handle)).at(-1),
    savepointDepth: (handle) => transactionsAround(transactionOf(handle)).length - 1,
    connectionOf: (handle) => transactionOf(handle).connection,
    ambient() {
      const working = namespaceOf(sequelize)?.get(WORKING)?.transaction;
      const ambient = ambientTransactionOf(sequelize) ?? (working?.finished && working);
      return ambient?.sequelize === sequelize ? ambient : undefined;
    },
    suspend: (work) => inNewContext(namespaceOf(sequelize)!, null, work),
  };
}

function transactionOf(handle: any): Transaction {
  return isSequelize(handle) ? ambientTransactionOf(handle)! : handle;
}

function transactionsAround(transaction: Transaction): Transaction[] {
  return transaction.parent
    ? [transaction, ...transactionsAround(transaction.parent)]
    : [transaction];
}

function hasEnded(transaction: Transaction): boolean {
  return transactionsAround(transaction).some(({ finished }) => finished !== undefined);
}

/** A `transaction` of `null` keeps Sequelize from using the ambient one. */
async function runOn(
  sequelize: Sequelize,
  transaction: Transaction | null,
  { dialect, sql, params }: Statement,
): Promise<unknown> {
  // Given parameters, mysql2 keeps a prepared statement for each length of a list, up to the server's limit.
  const isBound = params.length > 0 && sequelize.getDialect() !== 'mysql';
  const text = isBound ? withBindParameters(sql, dialect) : withMySqlLiterals(sql, params);
  const [result] = await sequelize.query(text, {
    bind: isBound ? params : undefined,
    replacements: undefined,
    transaction,
    useMaster: true,
    // These overrule the app's own defaults, in the option `query`.
    type: 'RAW',
    plain: false,
    nest: false,
    supportsSearchPath: false,
    // By default Sequelize prints every statement, and the relay sends one each second.
    logging: false,
  });
  return result;
}

/** Sequelize reads a `$` that follows no letter or digit as a parameter, even between quotes. */
function withBindParameters(sql: string, dialect: Statement['dialect']): string {
  return splitAtPlaceholders(sql, dialect)
    .map((part) => part.replace(/\B\$/g, () => '$$'))
    .reduce((before, part, at) => `${before} $${at} ${part}`);
}
