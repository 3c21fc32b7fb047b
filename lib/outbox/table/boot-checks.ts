import { quoted } from '../../support/text.js';
import type { Database } from './database.js';
import { isDenied, isReadOnly, lacksRight } from './refusals.js';
import { textOf, type Row } from './session.js';
import { sql } from './sql.js';

/** What is wrong with a set-up, and the cure. */
export interface Finding {
  /** If not, the app boots with a warning. */
  readonly isFatal: boolean;
  readonly problem: string;
}

/** How `pg_policy` names `SELECT`, `UPDATE` and `DELETE`. */
const RELAY_COMMANDS = ['r', 'w', 'd'];

function hasRelay({ options }: Database): boolean {
  return options.relay !== false;
}

/** Without autocommit, each statement of the root client begins a transaction that nobody ends. */
export async function checkAutocommit(database: Database): Promise<Finding | undefined> {
  if (database.options.dialect !== 'mysql') return undefined;
  const [{ flag }] = await database.root.select(sql`SELECT @@autocommit + 0 AS flag`);
  if (Number(flag) === 1) return undefined;
  const harm = hasRelay(database)
    ? 'the relay would commit nothing, and finished jobs would run again'
    : 'a job that is written outside a transaction is not committed';
  return {
    isFatal: hasRelay(database),
    problem:
      `its connections have \`autocommit\` off, so ${harm}. Have the client run ` +
      '`SET autocommit = 1` on each new connection, or turn it on for the server.',
  };
}

/** An app that only writes may do without these rights. A worker may do without `INSERT`. */
export async function checkRelayRights(database: Database): Promise<Finding | undefined> {
  if (!hasRelay(database)) return undefined;
  const { dialect, table, label } = database;
  const lacking = (right: 'UPDATE' | 'DELETE'): Finding => ({
    isFatal: true,
    problem: `${lacksRight(right, label)} An app that only writes jobs can set \`relay: false\`.`,
  });
  if (await isDeniedUpdates(database)) return lacking('UPDATE');
  try {
    await database.change(sql`DELETE FROM ${table} WHERE 1 = 0`);
    return undefined;
  } catch (error) {
    if (dialect.isConflict(error)) return undefined;
    if (isDenied(error)) return lacking('DELETE');
    if (!isReadOnly(error)) throw error;
    return {
      isFatal: false,
      problem:
        'the database is read-only, so no job is stored or run until it takes writes again. If it ' +
        'is a replica, give the outbox the primary.',
    };
  }
}

/** `EXPLAIN` checks the right even on a database that is read-only. SQLite has no rights. */
async function isDeniedUpdates({ root, table, options }: Database): Promise<boolean> {
  if (options.dialect === 'sqlite') return false;
  const explained = root.run(sql`EXPLAIN UPDATE ${table} SET owner = NULL WHERE 1 = 0`);
  return explained.then(() => false, isDenied);
}

/** The relay works for no tenant, so a policy may hide every row from it, with no error. */
export async function checkRowSecurity(database: Database): Promise<Finding | undefined> {
  const { dialect, root, tableName, label, options } = database;
  if (options.dialect !== 'postgres' || !hasRelay(database)) return undefined;
  const table = sql`to_regclass(CAST(${dialect.quoteTable(tableName)} AS TEXT))`;
  const [{ flag }] = await root.select(
    sql`SELECT CAST(row_security_active(${table}) AS INTEGER) AS flag`,
  );
  if (Number(flag) !== 1) return undefined;

  const rows = await root.select(
    sql`SELECT CAST(polname AS TEXT) AS name, CAST(polcmd AS TEXT) AS command,
        CAST(polpermissive AS INTEGER) AS is_permissive, pg_get_expr(polqual, polrelid) AS test
      FROM pg_catalog.pg_policy WHERE polrelid = ${table} AND polqual IS NOT NULL AND EXISTS (
        SELECT 1 FROM unnest(polroles) AS role_id
        WHERE CASE WHEN role_id = 0 THEN TRUE ELSE pg_has_role(role_id, 'USAGE') END
      ) ORDER BY polname`,
  );
  const policies = rows.map(toPolicy);
  if (RELAY_COMMANDS.every((command) => allowsAllRows(policies, command))) return undefined;
  const names = policies.filter(({ isOpen }) => !isOpen).map(({ name }) => quoted(name));
  const which =
    names.length > 0
      ? `the ${names.length > 1 ? 'policies' : 'policy'} ${names.join(' and ')}`
      : 'no policy for the relay';
  return {
    isFatal: false,
    problem:
      `the ${label} has row-level security, with ${which}. Jobs that the relay cannot see never ` +
      'run, and `stats()` does not count them. Run `ALTER TABLE … DISABLE ROW LEVEL SECURITY` on ' +
      "it, or give the relay's role a policy `USING (true)`.",
  };
}

interface Policy {
  readonly name: string;
  readonly command: string;
  readonly isPermissive: boolean;
  /** Whether it lets every row through. */
  readonly isOpen: boolean;
}

function toPolicy(row: Row): Policy {
  return {
    name: textOf(row.name),
    command: textOf(row.command),
    isPermissive: Number(row.is_permissive) === 1,
    isOpen: textOf(row.test) === 'true',
  };
}

/** A row must pass one permissive policy, and every restrictive one. */
function allowsAllRows(all: readonly Policy[], command: string): boolean {
  const policies = all.filter((policy) => policy.command === command || policy.command === '*');
  return (
    policies.some(({ isPermissive, isOpen }) => isPermissive && isOpen) &&
    policies.every(({ isPermissive, isOpen }) => isPermissive || isOpen)
  );
}
