import { checkOptions, invalidOption } from '../support/check-options.js';
import { HooksError } from '../support/errors.js';
import { kindOf, quoted } from '../support/text.js';
import { aDialect, type HooksOutboxOptions } from './outbox-options.js';
import { withOrm, type OrmTransaction } from './orm.js';

export type DialectName = HooksOutboxOptions['dialect'];

/** The second argument of `fromTypeOrm` and the other `from…` functions. */
export interface OrmOptions {
  /** Needed only where the client does not tell it, as with a Kysely dialect of your own. */
  dialect?: HooksOutboxOptions['dialect'];
}

/** A `TransactionHost` of `@nestjs-cls/transactional`. */
export interface OrmTransactionHost {
  readonly tx: unknown;
  isTransactionActive(): boolean;
  withoutTransaction(work: () => Promise<void>): Promise<unknown>;
}

export interface Statement {
  readonly dialect: DialectName;
  readonly sql: string;
  readonly params: unknown[];
}

/** Where statements go: the root client, or one transaction. */
export interface Target {
  run(statement: Statement): Promise<unknown>;
  /** Absent for the root client. */
  readonly transaction?: OrmTransaction;
}

/** One root client of an ORM. */
export interface OrmClient {
  /** The ORM's own name for its database, if it tells. */
  readonly database: string | undefined;
  /** Joins no transaction, not even the ORM's ambient one. */
  readonly root: Target;
  /**
   * Where the ORM itself would send a statement that was given this handle, which may be the root
   * client. It gives nothing for a value that is not of this ORM.
   */
  resolve(handle: any): Target | 'foreign' | undefined;
}

/** All that differs between the `from…` functions. */
export interface Adapter {
  readonly name: string;
  /** For messages: what it takes as a client, and as a run's `transaction`. */
  readonly expects: { readonly client: string; readonly transaction: string };
  /** Gives nothing for a value that is not a root client of this ORM. */
  open(client: any): OrmClient | undefined;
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
    // The table is in this database, so nothing is ever sent to another.
    return (target === 'foreign' ? client.root : target).run({ dialect, sql, params });
  };

  const findTransaction = (transaction: unknown): OrmTransaction | 'foreign' | undefined => {
    const target = resolve(transaction);
    return target === 'foreign' ? target : target.transaction;
  };

  return withOrm({ dialect, query }, { findTransaction });
}

/** The state of a transaction whose ORM keeps track of it. */
export function tracked(hasEnded: () => boolean): OrmTransaction {
  return { state: () => (hasEnded() ? 'ended' : 'open') };
}

export const BEGUN: OrmTransaction = { state: () => 'begun' };
export const BARE_CONNECTION: OrmTransaction = { state: () => 'unknown' };

/** Whether a value has all of these methods. No ORM is imported, so `instanceof` cannot be used. */
export function hasMethods(value: any, ...names: string[]): boolean {
  return names.every((name) => typeof value?.[name] === 'function');
}

/** What `table` has under the name of an object's class, or of the nearest class that it extends. */
export function findByClass(table: Map<string, string>, object: object | null): string | undefined {
  if (!object) return undefined;
  return table.get(object.constructor.name) ?? findByClass(table, Object.getPrototypeOf(object));
}

function isHost(value: unknown): value is OrmTransactionHost {
  return hasMethods(value, 'isTransactionActive', 'withoutTransaction');
}

function activeTransactionOf(host: OrmTransactionHost): unknown {
  return host.isTransactionActive() ? host.tx : undefined;
}

function rootClientOf(host: OrmTransactionHost): unknown {
  if (!host.isTransactionActive()) return host.tx;
  // An app may be built inside a transaction. The host calls its work at once.
  let client: unknown;
  void host.withoutTransaction(async () => {
    client = host.tx;
  });
  return client;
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
