import { checkOptions } from '../../support/check-options.js';
import { OUTBOX_RULES, type HooksOutboxOptions } from '../hooks-outbox.options.js';
import type { Dialect as SqlDialect, TableName } from './dialects/dialect.js';
import { createDialect } from './dialects/index.js';

type Dialect = HooksOutboxOptions['dialect'];

export const DEFAULT_TABLE = 'nest_hooks_outbox';

/** Reads the option `table`, which is `name` or `schema.name`. */
export function parseTableName(table: string): TableName {
  const [name, schema] = table.split('.').toReversed();
  return { schema, name };
}

/** The one statement that creates the outbox table, for a migration. */
export function outboxSchema(dialect: Dialect, table: string = DEFAULT_TABLE): string {
  const rules = { dialect: OUTBOX_RULES.dialect, table: OUTBOX_RULES.table };
  checkOptions<{ dialect: Dialect; table: string }>('`outboxSchema()`', { dialect, table }, rules);
  return createTableStatement(createDialect(dialect), parseTableName(table));
}

export function createTableStatement(dialect: SqlDialect, table: TableName): string {
  // The indexes are constraints, which every dialect lets a table declare in the same statement.
  return `CREATE TABLE IF NOT EXISTS ${dialect.quoteTable(table)} (
  ${dialect.keyColumns},
  version INTEGER NOT NULL,
  action TEXT NOT NULL,
  queue TEXT NOT NULL,
  debounce_key VARCHAR(64),
  schedule TEXT NOT NULL,
  job ${dialect.longText} NOT NULL,
  owner VARCHAR(36),
  available_at BIGINT,
  attempts_made INTEGER NOT NULL DEFAULT 0,
  crashes INTEGER NOT NULL DEFAULT 0,
  failure TEXT,
  UNIQUE (owner, seq),
  UNIQUE (available_at, seq),
  UNIQUE (debounce_key, seq)
)${dialect.tableOptions}`;
}
