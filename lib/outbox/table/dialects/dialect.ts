import type { Session } from '../session.js';
import { oneOf, sql, type Sql } from '../sql.js';

/** A table, and the schema or database that it is in. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

/** The SQL that differs between the databases. */
export abstract class Dialect {
  /** The definitions of `seq` and `id`. */
  abstract readonly keyColumns: string;
  readonly longText: string = 'TEXT';
  readonly tableOptions: string = '';
  /** Whether `CREATE TABLE` commits an open transaction. */
  readonly commitsOnCreate: boolean = false;

  quote(identifier: string): string {
    return `"${identifier.replaceAll('"', '""')}"`;
  }

  quoteTable({ schema, name }: TableName): string {
    return schema === undefined ? this.quote(name) : `${this.quote(schema)}.${this.quote(name)}`;
  }

  placeholder(_position: number): string {
    return '?';
  }

  /** Milliseconds since the epoch, on a clock that all the apps share. */
  abstract now(): Sql;

  /** The size of a text in bytes. */
  abstract byteLength(text: Sql): Sql;

  /** A text in the form in which it equals only the same characters. */
  exact(text: Sql): Sql {
    return text;
  }

  /** Gives `text` back as `echo`, with PostgreSQL's `encoding`. It fails on the other dialects. */
  abstract echo(text: string): Sql;

  /** The table's full name, if it exists. A missing table is no error, which might end a transaction. */
  abstract findTable(session: Session, table: TableName): Promise<TableName | undefined>;

  /** Gives the `name` of each column. */
  abstract columnsOf(table: TableName): Sql;

  /** Changes only these rows, and locks no other. */
  update(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    return sql`UPDATE ${table} SET ${set} WHERE id IN (${oneOf(ids)}) AND ${where}`;
  }

  /** Deletes only these rows, and locks no other. */
  delete(table: Sql, ids: readonly string[], where: Sql): Sql {
    return sql`DELETE FROM ${table} WHERE id IN (${oneOf(ids)}) AND ${where}`;
  }

  /** Whether another transaction was in the way, so that the usual cure is to try again. */
  abstract isConflict(error: unknown): boolean;

  abstract isMissingTable(error: unknown): boolean;
}
