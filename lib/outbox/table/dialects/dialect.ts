import type { Session } from '../session.js';
import { list, sql, type Sql } from '../sql.js';

/**
 * Says whether the transaction that wrote some rows is still open, and is the caller's. With
 * `unsure`, its connection is in a transaction, which may be a later one.
 */
export type TransactionCheck = (session: Session) => Promise<boolean | 'unsure'>;

/** A table, and the schema or database that it is in. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

/** Statements that do in one round trip what otherwise takes several. */
export interface SingleStatements {
  /** Writes the rows only if the session is in a transaction. Gives nothing if it is not. */
  insertInTransaction(
    session: Session,
    into: Sql,
    rows: Sql,
  ): Promise<TransactionCheck | undefined>;
}

/** All that differs between the databases. Each app has an instance, which learns about its client. */
export abstract class Dialect {
  /** The definitions of `seq` and `id`. */
  abstract readonly keyColumns: string;
  readonly longText: string = 'TEXT';
  readonly tableOptions: string = '';
  /** Whether `CREATE TABLE` commits an open transaction. */
  readonly commitsOnCreate: boolean = false;
  singleStatements: SingleStatements | undefined = undefined;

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

  /** Learns what the root client can do. */
  abstract inspect(root: Session): Promise<{ hasOneConnection: boolean }>;

  abstract isInTransaction(session: Session): Promise<boolean>;

  /** Notes which transaction the session is in. */
  abstract markTransaction(session: Session): Promise<TransactionCheck>;

  /** Changes only these rows, and locks no other. */
  update(table: Sql, ids: readonly string[], set: Sql, where: Sql): Sql {
    return sql`UPDATE ${table} SET ${set} WHERE id IN (${list(ids)}) AND ${where}`;
  }

  /** Deletes only these rows, and locks no other. */
  delete(table: Sql, ids: readonly string[], where: Sql): Sql {
    return sql`DELETE FROM ${table} WHERE id IN (${list(ids)}) AND ${where}`;
  }

  /** Runs an `update` or a `delete` outside the user's transactions. */
  async change(root: Session, statement: Sql): Promise<void> {
    await root.run(statement);
  }

  /** Whether another transaction was in the way, so that the usual cure is to try again. */
  abstract isConflict(error: unknown): boolean;

  abstract isMissingTable(error: unknown): boolean;
}

/** Sends a slow statement that gives the connection's `id` twice at once. A pool uses two connections. */
export async function sharesConnection(root: Session, slowIdOfConnection: Sql): Promise<boolean> {
  const [[first], [second]] = await Promise.all([
    root.select(slowIdOfConnection),
    root.select(slowIdOfConnection),
  ]);
  return Number(first.id) === Number(second.id);
}
