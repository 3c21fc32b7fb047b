import type { Session } from '../session.js';
import { oneOf, raw, roundUp, sql, type Sql } from '../sql.js';

/** A table, and the schema or database that it is in. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

/** The part of an index in which the first column has one value. */
export interface IndexRange {
  /** The index's name on MySQL. */
  readonly index: string;
  readonly column: Sql;
  readonly value: Sql;
  /** The columns between that one and `available_at`, of which the caller fixes the values. */
  readonly fixedColumns: readonly Sql[];
}

export interface RangeSql {
  readonly from: Sql;
  readonly isInRange: Sql;
  /** Sorts by `available_at` and `seq`. */
  readonly order: Sql;
}

/** The SQL that differs between the databases. */
export abstract class Dialect {
  /** The definitions of `seq` and `id`. */
  abstract readonly keyColumns: string;
  readonly longText: string = 'TEXT';
  readonly tableOptions: string = '';
  /** Whether `CREATE TABLE` commits an open transaction. */
  readonly commitsOnCreate: boolean = false;
  /** Ends a `SELECT` that locks its rows. */
  readonly forUpdate: Sql = sql`FOR UPDATE`;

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

  /** A whole number, in a place where nothing else tells its type. */
  integer(value: number): Sql {
    return sql`${value}`;
  }

  /** It may let more rows through, so that there are few texts to prepare. */
  limit(count: number): Sql {
    return sql`LIMIT ${raw(roundUp(count))}`;
  }

  /** Reads a range in a form that leaves the planner no other index. */
  range(table: Sql, { column, value }: IndexRange): RangeSql {
    return { from: table, isInRange: sql`${column} = ${value}`, order: sql`available_at, seq` };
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

  /** Like `update`, but it passes over the rows that are locked. */
  updateUnlocked(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    return this.update(table, ids, set, where);
  }

  /** Whether the server is too old for `updateUnlocked`. */
  lacksSkipLocked(_error: unknown): boolean {
    return false;
  }

  /** Deletes only these rows, and locks no other. */
  delete(table: Sql, ids: readonly string[], where: Sql): Sql {
    return sql`DELETE FROM ${table} WHERE id IN (${oneOf(ids)}) AND ${where}`;
  }

  /** Like `delete`, where the condition is that they belong to one of a few claims. */
  deleteOwned(table: Sql, ids: readonly string[], isOwned: Sql): Sql {
    return this.delete(table, ids, isOwned);
  }

  /** Whether another transaction was in the way, so that the usual cure is to try again. */
  abstract isConflict(error: unknown): boolean;

  abstract isMissingTable(error: unknown): boolean;
}
