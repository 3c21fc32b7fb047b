import type { HooksOutboxOptions } from './outbox-options.js';
import {
  hasMethods,
  outboxOptions,
  tracked,
  type Adapter,
  type OrmOptions,
  type OrmTransactionHost,
  type Statement,
  type Target,
} from './adapter.js';
import { splitAtPlaceholders } from './sql-text.js';

interface Sequelize {
  getDialect(): string;
  query(sql: string, options: object): Promise<unknown[]>;
}

interface Transaction {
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
    const root: Target = { run: (statement) => runOn(sequelize, null, statement) };
    return {
      database: sequelize.getDialect(),
      root,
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

/** All instances share the namespace of `useCLS`, so this may be of another database. */
function ambientTransactionOf(sequelize: any): unknown {
  return sequelize.constructor._cls?.get('transaction');
}

function hasEnded({ finished, parent }: Transaction): boolean {
  return finished !== undefined || (!!parent && hasEnded(parent));
}

/** A `transaction` of `null` keeps Sequelize from using the ambient one. */
async function runOn(
  sequelize: Sequelize,
  transaction: Transaction | null,
  { dialect, sql, params }: Statement,
): Promise<unknown> {
  // Sequelize reads a `$` that follows no letter or digit as a parameter, even between quotes.
  const text = splitAtPlaceholders(sql, dialect)
    .map((part) => part.replace(/\B\$/g, () => '$$'))
    .reduce((before, part, at) => `${before} $${at} ${part}`);
  const [result] = await sequelize.query(text, {
    bind: sequelize.getDialect() === 'mysql' ? params.map(numberAsText) : params,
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

/** mysql2 binds a number as a `DOUBLE`, which MySQL refuses in a `LIMIT`. */
function numberAsText(value: unknown): unknown {
  return typeof value === 'number' ? String(value) : value;
}
