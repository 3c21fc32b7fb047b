import { checkOptions } from '../../support/check-options.js';
import { OUTBOX_RULES, type HooksOutboxOptions } from '../hooks-outbox.options.js';
import type { Dialect as SqlDialect, TableName } from './dialects/dialect.js';
import { createDialect } from './dialects/index.js';
import { MySql } from './dialects/mysql.js';
import { Postgres } from './dialects/postgres.js';

type Dialect = HooksOutboxOptions['dialect'];

interface Index {
  readonly columns: readonly string[];
  /** The rows that it is for. Only PostgreSQL leaves the others out. */
  readonly where?: string;
}

interface SharedIndex extends Index {
  readonly mySqlName: string;
}

export const DEFAULT_TABLE = 'nest_hooks_outbox';

/** Of an index, on PostgreSQL. */
const LONGEST_NAME = 63;

/** Earlier releases write none of these, so each is nullable. No name is an alias in their SQL. */
const ADDED_COLUMNS = {
  order_key: 'VARCHAR(64)',
  skip_failed: 'SMALLINT',
  last_error: 'TEXT',
  written_by: 'VARCHAR(36)',
  is_delayed: 'SMALLINT',
  attempts_at_failure: 'INTEGER',
};

const ADDED_DEFINITIONS = Object.entries(ADDED_COLUMNS).map((column) => column.join(' '));

const ADDED_INDEXES: readonly SharedIndex[] = [
  { mySqlName: 'by_action', columns: ['action', 'available_at', 'seq'] },
  { mySqlName: 'by_order_key', columns: ['order_key', 'seq'], where: 'order_key IS NOT NULL' },
  { mySqlName: 'by_writer', columns: ['written_by', 'is_delayed', 'available_at', 'seq'] },
];

/** On PostgreSQL, each `UPDATE` of a row writes an entry to every index that has it. So this replaces the one that has all rows. */
const BY_DEBOUNCE_KEY: Index = {
  columns: ['debounce_key', 'seq'],
  where: 'debounce_key IS NOT NULL',
};

const POSTGRES_INDEXES: readonly Index[] = [
  ...ADDED_INDEXES,
  // The others find a key's running rows by `owner`. Here that index is full of dead rows until a vacuum.
  { columns: ['order_key'], where: 'order_key IS NOT NULL AND owner IS NOT NULL' },
  BY_DEBOUNCE_KEY,
];

const BY_OWNER_AND_BY_TIME: readonly Index[] = [
  { columns: ['owner', 'seq'] },
  { columns: ['available_at', 'seq'] },
];

/** Those of version 1, beside the keys. */
const FIRST_INDEXES: readonly Index[] = [
  ...BY_OWNER_AND_BY_TIME,
  { columns: BY_DEBOUNCE_KEY.columns },
];

/** A table is of version 2 if it has all of these. */
export const VERSION_2_COLUMNS: string[] = Object.keys(ADDED_COLUMNS);

/** Reads the option `table`, which is `name` or `schema.name`. */
export function parseTableName(table: string): TableName {
  const [name, schema] = table.split('.').toReversed();
  return { schema, name };
}

/** The statement that creates the outbox table, for a migration. Run `outboxUpgrade` after it. */
export function outboxSchema(dialect: Dialect, table: string = DEFAULT_TABLE): string {
  checkArguments('`outboxSchema()`', dialect, table);
  return createTable(createDialect(dialect), parseTableName(table));
}

/**
 * The statements that take the table of `outboxSchema` to version 2, for a migration. Run them in
 * order. Apps may go on running, and use the new columns from their next start.
 */
export function outboxUpgrade(dialect: Dialect, table: string = DEFAULT_TABLE): string[] {
  checkArguments('`outboxUpgrade()`', dialect, table);
  return UPGRADES[dialect](createDialect(dialect), parseTableName(table));
}

/** Creates a table of version 2, and alters none. It is one statement, so no crash leaves a half. */
export function createTableStatement(dialect: SqlDialect, table: TableName): string {
  if (dialect instanceof Postgres) return createOnPostgres(dialect, table);
  const added = ADDED_INDEXES.map(dialect instanceof MySql ? mySqlIndex : asConstraint);
  return createTable(dialect, table, ADDED_DEFINITIONS, [
    ...FIRST_INDEXES.map(asConstraint),
    ...added,
  ]);
}

function checkArguments(owner: string, dialect: Dialect, table: string): void {
  const rules = { dialect: OUTBOX_RULES.dialect, table: OUTBOX_RULES.table };
  checkOptions<{ dialect: Dialect; table: string }>(owner, { dialect, table }, rules);
}

/** Users replay old migrations, so the text of version 1 must never change. */
function createTable(
  dialect: SqlDialect,
  table: TableName,
  moreColumns: readonly string[] = [],
  indexes: readonly string[] = FIRST_INDEXES.map(asConstraint),
): string {
  const definitions = [
    dialect.keyColumns,
    'version INTEGER NOT NULL',
    'action TEXT NOT NULL',
    'queue TEXT NOT NULL',
    'debounce_key VARCHAR(64)',
    'schedule TEXT NOT NULL',
    `job ${dialect.longText} NOT NULL`,
    'owner VARCHAR(36)',
    'available_at BIGINT',
    'attempts_made INTEGER NOT NULL DEFAULT 0',
    'crashes INTEGER NOT NULL DEFAULT 0',
    'failure TEXT',
    ...moreColumns,
    ...indexes,
  ];
  const name = dialect.quoteTable(table);
  return `CREATE TABLE IF NOT EXISTS ${name} (\n  ${definitions.join(',\n  ')}\n)${dialect.tableOptions}`;
}

const UPGRADES: Record<Dialect, (dialect: SqlDialect, table: TableName) => string[]> = {
  postgres(dialect, table) {
    const name = dialect.quoteTable(table);
    const columns = ADDED_DEFINITIONS.map((column) => `ADD COLUMN IF NOT EXISTS ${column}`);
    return [
      // The strongest lock comes first. To raise a weaker one could deadlock with an app's save.
      `ALTER TABLE ${name} ${columns.join(', ')}`,
      ...POSTGRES_INDEXES.map((index) => {
        const indexName = dialect.quote(nameOf(index, table));
        return `CREATE INDEX IF NOT EXISTS ${indexName} ${onPostgresTable(name, index)}`;
      }),
      `ALTER TABLE ${name} DROP CONSTRAINT IF EXISTS ${dialect.quote(nameOf(BY_DEBOUNCE_KEY, table, 'key'))}`,
    ];
  },

  /** One statement, since MySQL commits each. */
  mysql(dialect, table) {
    const additions = [
      ...ADDED_DEFINITIONS.map((column) => `ADD COLUMN ${column}`),
      ...ADDED_INDEXES.map((index) => `ADD ${mySqlIndex(index)}`),
    ];
    return [`ALTER TABLE ${dialect.quoteTable(table)} ${additions.join(', ')}`];
  },

  sqlite(dialect, table) {
    const name = dialect.quoteTable(table);
    return [
      ...ADDED_DEFINITIONS.map((column) => `ALTER TABLE ${name} ADD COLUMN ${column}`),
      ...ADDED_INDEXES.map((index) => {
        const indexName = dialect.quoteTable({ schema: table.schema, name: nameOf(index, table) });
        return `CREATE INDEX ${indexName} ON ${dialect.quote(table.name)} (${index.columns.join(', ')})`;
      }),
    ];
  },
};

/** The indexes get no names, since a table that was renamed may still have the usual ones. */
function createOnPostgres(dialect: SqlDialect, table: TableName): string {
  const name = dialect.quoteTable(table);
  const constraints = BY_OWNER_AND_BY_TIME.map(asConstraint);
  const statements = [
    // The block must end here if another app has been faster.
    createTable(dialect, table, ADDED_DEFINITIONS, constraints).replace(' IF NOT EXISTS', ''),
    ...POSTGRES_INDEXES.map((index) => `CREATE INDEX ${onPostgresTable(name, index)}`),
    'EXCEPTION WHEN duplicate_table OR duplicate_object OR unique_violation THEN NULL',
  ];
  // Not in dollar quotes, which some ORMs take for placeholders.
  return `DO '${`BEGIN ${statements.join(';\n')}; END`.replaceAll("'", "''")}'`;
}

/** Only a constraint declares an index in every `CREATE TABLE`. With `seq` in it, each row is unique. */
function asConstraint({ columns }: Index): string {
  return `UNIQUE (${columns.join(', ')})`;
}

/** The name that PostgreSQL gives by itself, so that an upgrade of a new table adds nothing. */
function nameOf({ columns }: Index, table: TableName, suffix: 'idx' | 'key' = 'idx'): string {
  const parts = [table.name, columns.join('_')];
  while (`${parts.join('_')}_${suffix}`.length > LONGEST_NAME) {
    const longer = parts[0].length > parts[1].length ? 0 : 1;
    parts[longer] = parts[longer].slice(0, -1);
  }
  return `${parts.join('_')}_${suffix}`;
}

function onPostgresTable(table: string, { columns, where }: Index): string {
  return `ON ${table} (${columns.join(', ')})${where ? ` WHERE ${where}` : ''}`;
}

/** MySQL takes only the start of a `TEXT` into an index. */
function mySqlIndex({ mySqlName, columns }: SharedIndex): string {
  const parts = columns.map((column) => (column === 'action' ? 'action(100)' : column));
  return `INDEX ${mySqlName} (${parts.join(', ')})`;
}
