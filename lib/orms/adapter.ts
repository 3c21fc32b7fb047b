import { checkOptions, invalidOption } from '../support/check-options.js';
import { removeValues } from '../support/driver-errors.js';
import { HooksError } from '../support/errors.js';
import { kindOf, quoted } from '../support/text.js';
import { withDriver } from '../transactions/driver.js';
import {
  ONE_CONNECTION,
  requireMember,
  type Adapter,
  type DialectName,
  type Target,
} from './client.js';
import { activeTransactionOf, hasHostInternals, isHost, rootClientOf } from './host.js';
import { OrmDriver } from './orm-driver.js';
import { withOrm, type Connections, type OrmTransaction } from './orm.js';
import { aDialect, type HooksOutboxOptions } from './outbox-options.js';

/** The second argument of `fromTypeOrm` and the other `from…` functions. */
export interface OrmOptions {
  /** Needed only where the client does not tell it, as with a Kysely dialect of your own. */
  dialect?: HooksOutboxOptions['dialect'];
}

/** The names that ORMs have for the databases that the outbox serves. */
const DIALECTS = new Map<string, DialectName>([
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
  ['mysql', 'mysql'],
  ['mariadb', 'mysql'],
  ['sqlite', 'sqlite'],
  ['sqlite3', 'sqlite'],
  ['better-sqlite3', 'sqlite'],
]);

/** Makes the module's options from a root client or a `TransactionHost`. */
export function outboxOptions(
  adapter: Adapter,
  source: unknown,
  options: OrmOptions = {},
): HooksOutboxOptions {
  const owner = `\`${adapter.name}()\``;
  checkOptions<OrmOptions>(owner, options, {
    dialect: aDialect,
  });
  const host = isHost(source) ? source : undefined;
  if (host) requireMember(adapter.name, 'TransactionHost.setTxInstance', hasHostInternals(host));
  const rootClient = host ? rootClientOf(host) : source;
  const client = rootClient ? adapter.open(rootClient) : undefined;
  if (!client) {
    const given = host
      ? `one whose \`tx\` is ${kindOf(rootClient)} outside a transaction`
      : kindOf(source);
    throw invalidOption(
      owner,
      `pass ${adapter.expects.client}, or a \`TransactionHost\` of it, not ${given}.`,
    );
  }
  const dialect = chooseDialect(owner, client.database, options.dialect);

  const resolve = (transaction: unknown): Target | 'foreign' => {
    const given = transaction ?? host;
    const handle = isHost(given) ? activeTransactionOf(given) : given;
    const target = client.resolve(handle ?? rootClient);
    if (target) return target;
    throw new HooksError(
      'HOOKS_INVALID_OPTION',
      `The outbox was set up with ${owner}, so a run's \`transaction\` must be ` +
        `${adapter.expects.transaction}, not ${kindOf(handle)}.`,
    );
  };

  const query: HooksOutboxOptions['query'] = async (sql, params, transaction) => {
    const target = resolve(transaction);
    try {
      // The table is in this database, so nothing is ever sent to another.
      return await (target === 'foreign' ? client.root : target).run({ dialect, sql, params });
    } catch (error) {
      removeValues(error);
      throw error;
    }
  };

  const findTransaction = (transaction: unknown): OrmTransaction | 'foreign' | undefined => {
    const target = resolve(transaction);
    return target === 'foreign' ? target : target.transaction;
  };

  const connections = (): Connections =>
    dialect === 'sqlite' ? ONE_CONNECTION : client.connections();

  const driver = new OrmDriver(client, dialect, connections, host);
  return withDriver(withOrm({ dialect, query }, { findTransaction, connections }), driver);
}

function chooseDialect(
  owner: string,
  database: string | undefined,
  given?: DialectName,
): DialectName {
  if (database === undefined) {
    if (given) return given;
    throw invalidOption(
      owner,
      "the client does not tell its database. Pass `{ dialect }`: 'postgres', 'mysql' or 'sqlite'.",
    );
  }
  const dialect = DIALECTS.get(database);
  if (!dialect) {
    throw invalidOption(
      owner,
      `the client is for ${quoted(database)}, but the outbox needs PostgreSQL, MySQL, MariaDB or SQLite.`,
    );
  }
  if (given && given !== dialect) {
    throw invalidOption(
      owner,
      `\`dialect\` is '${given}', but the client is for ${quoted(database)}. Leave \`dialect\` out.`,
    );
  }
  return dialect;
}
