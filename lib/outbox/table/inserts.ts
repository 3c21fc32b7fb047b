import type { Database } from './database.js';
import type { TransactionCheck } from './dialects/dialect.js';
import { into, valuesOf, type NewRows } from './new-rows.js';
import { idsOf, type Session } from './session.js';
import { list, sql, type Sql } from './sql.js';

const ALWAYS = sql`1 = 1`;

/** The ways in which a row enters the table. */
export class Inserts {
  /** The rows of `insertAlone` that are not known to be committed. A missing row may have run. */
  private readonly unconfirmed = new Set<string>();

  constructor(private readonly database: Database) {}

  /** → waiting, once the session's transaction commits. */
  async insert(session: Session, rows: NewRows): Promise<void> {
    await session.run(
      sql`INSERT INTO ${into(this.database)} VALUES ${valuesOf(this.database, rows)}`,
    );
  }

  /** Like `insert`, outside any transaction. On one connection it waits up to `timeout` for that. */
  async insertAlone(rows: NewRows, timeout: number): Promise<void> {
    const { database, unconfirmed } = this;
    const ids = rows.jobs.map(({ id }) => id);
    const hasLasted = async (): Promise<boolean> =>
      (await existing(this.database, database.root, ids)).length > 0 ||
      ids.some((id) => !unconfirmed.has(id));
    for (const id of ids) unconfirmed.add(id);
    try {
      await database.changeAlone(() => this.insert(database.root, rows), hasLasted, timeout);
    } finally {
      this.confirm(ids);
    }
  }

  /** Like `insert`, but only inside a transaction. It needs the dialect's `singleStatements`. */
  insertInTransaction(session: Session, rows: NewRows): Promise<TransactionCheck | undefined> {
    const { singleStatements } = this.database.dialect;
    return singleStatements!.insertInTransaction(
      session,
      into(this.database),
      valuesOf(this.database, rows),
    );
  }

  /** Undoes `insert`, inside the transaction that has not yet committed it. */
  async takeBack(session: Session, ids: readonly string[]): Promise<void> {
    const { dialect, table } = this.database;
    // A savepoint may have removed them. On MySQL, deleting a missing row would lock its gap.
    const found = await existing(this.database, session, ids);
    if (found.length > 0) await session.run(dialect.delete(table, found, ALWAYS));
  }

  /** These rows have been seen outside any transaction. */
  confirm(ids: readonly string[]): void {
    for (const id of ids) this.unconfirmed.delete(id);
  }
}

/** Those of `ids` whose rows the session sees. */
export async function existing(
  { table }: Database,
  session: Session,
  ids: readonly string[],
  where: Sql = ALWAYS,
): Promise<string[]> {
  return idsOf(
    await session.select(sql`SELECT id FROM ${table} WHERE id IN (${list(ids)}) AND ${where}`),
  );
}
