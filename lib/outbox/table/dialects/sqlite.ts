import { hasCode, hasMessage } from '../../../support/driver-errors.js';
import type { Session } from '../session.js';
import { raw, sql, type Sql } from '../sql.js';
import { Dialect, type TableName } from './dialect.js';

export const LOCKED = /database (table )?is locked|SQLITE_BUSY/;

export class Sqlite extends Dialect {
  readonly keyColumns = 'seq INTEGER PRIMARY KEY,\n  id VARCHAR(36) NOT NULL UNIQUE';
  /** A transaction that writes has the whole database to itself. */
  override readonly forUpdate = sql``;

  now(): Sql {
    return sql`${Date.now()}`;
  }

  byteLength(text: Sql): Sql {
    return sql`length(CAST(${text} AS BLOB))`;
  }

  echo(text: string): Sql {
    return sql`SELECT ${text} AS echo, sqlite_version() AS mark`;
  }

  async findTable(session: Session, table: TableName): Promise<TableName | undefined> {
    const catalogue = raw(this.quoteTable({ schema: table.schema, name: 'sqlite_master' }));
    const rows = await session.select(
      sql`SELECT name FROM ${catalogue} WHERE name = ${table.name} COLLATE NOCASE`,
    );
    return rows.length > 0 ? table : undefined;
  }

  columnsOf({ schema, name }: TableName): Sql {
    return sql`SELECT name FROM pragma_table_info(${name}, ${schema ?? 'main'})`;
  }

  /** The code is that of a libSQL client whose only connection is in a transaction. */
  isConflict(error: unknown): boolean {
    return hasMessage(error, LOCKED) || hasCode(error, 'TRANSACTION_ACTIVE');
  }

  isMissingTable(error: unknown): boolean {
    return hasMessage(error, /no such table/);
  }
}
