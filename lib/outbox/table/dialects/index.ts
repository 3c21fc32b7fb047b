import type { HooksOutboxOptions } from '../../hooks-outbox.options.js';
import type { Dialect } from './dialect.js';
import { MySql } from './mysql.js';
import { Postgres } from './postgres.js';
import { Sqlite } from './sqlite.js';

const DIALECTS = { postgres: Postgres, mysql: MySql, sqlite: Sqlite };

export function createDialect(name: HooksOutboxOptions['dialect']): Dialect {
  return new DIALECTS[name]();
}
