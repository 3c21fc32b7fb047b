import type { HooksOutboxOptions } from '../../hooks-outbox.options.js';
import type { Dialect } from '../dialects/dialect.js';
import type { Session } from '../session.js';
import { MySqlProbe } from './mysql.js';
import { PostgresProbe } from './postgres.js';
import type { Probe } from './probe.js';
import { SqliteProbe } from './sqlite/index.js';

const PROBES = { postgres: PostgresProbe, mysql: MySqlProbe, sqlite: SqliteProbe };

export function createProbe(
  name: HooksOutboxOptions['dialect'],
  root: Session,
  dialect: Dialect,
): Probe {
  return new PROBES[name](root, dialect);
}
