import type { Database } from './database.js';
import { into, valuesOf, type NewRows, type Reservation } from './new-rows.js';
import type { GuardedInsert, Insertion } from './probes/probe.js';
import { idsOf, type Session } from './session.js';
import { batchesOf, oneOf, sql, type Sql } from './sql.js';

const ALWAYS = sql`1 = 1`;

/** The ways in which a row enters the table. */
export class Inserts {
  /** The rows of `insertAlone` that are not known to be committed. A missing row may have run. */
  private readonly unconfirmed = new Set<string>();

  constructor(private readonly database: Database) {}

  /** → waiting, or running if they are reserved, once the session's transaction commits. */
  async insert(session: Session, rows: NewRows): Promise<void> {
    await session.run(
      sql`INSERT INTO ${into(this.database)} VALUES ${valuesOf(this.database, rows)}`,
    );
  }

  /** Like `insert`, outside any transaction. On one connection it waits up to `timeout` for that. */
  async insertAlone(rows: NewRows, timeout: number): Promise<void> {
    const { database, unconfirmed } = this;
    if (!database.hasOneConnection) return this.insert(database.root, rows);
    const ids = rows.jobs.map(({ id }) => id);
    let isKnownCommitted: () => Promise<boolean>;
    const insert = async (): Promise<void> => {
      isKnownCommitted = await database.probe.insertAndTrack(this.insertionOf(rows));
    };
    const hasLasted = async (): Promise<boolean> =>
      (await existing(database, database.root, ids)).length > 0 ||
      ids.some((id) => !unconfirmed.has(id)) ||
      isKnownCommitted();
    for (const id of ids) unconfirmed.add(id);
    try {
      await database.changeAlone(insert, hasLasted, timeout);
    } finally {
      this.confirm(ids);
    }
  }

  /** Like `insert`, but only inside a transaction. It gives nothing where one statement cannot do that. */
  insertIfInTransaction(session: Session, rows: NewRows): Promise<GuardedInsert> | undefined {
    return this.database.probe.insertIfInTransaction?.(session, this.insertionOf(rows));
  }

  /** Undoes `insert`, inside the transaction that has not yet committed it. Gives the number of rows. */
  async takeBack(session: Session, ids: readonly string[]): Promise<number> {
    const { dialect, table } = this.database;
    let count = 0;
    for (const batch of batchesOf(ids)) {
      // A savepoint may have removed them. On MySQL, deleting a missing row would lock its gap.
      const found = await existing(this.database, session, batch);
      if (found.length > 0) await session.run(dialect.delete(table, found, ALWAYS));
      count += found.length;
    }
    return count;
  }

  /** running → waiting, as if they had had no reservation, inside the transaction that has inserted them. */
  async unreserve(
    session: Session,
    ids: readonly string[],
    { owner, lease }: Reservation,
  ): Promise<void> {
    const { dialect, table } = this.database;
    const isOwned = sql`COALESCE(owner, '') = ${owner}`;
    const set = sql`owner = NULL, available_at = available_at - ${lease}`;
    // As in `takeBack`, a savepoint may have removed them.
    const found = await existing(this.database, session, ids, isOwned);
    if (found.length > 0) await session.run(dialect.update(table, found, set, isOwned));
  }

  /** These rows have been seen outside any transaction. */
  confirm(ids: readonly string[]): void {
    for (const id of ids) this.unconfirmed.delete(id);
  }

  private insertionOf(rows: NewRows): Insertion {
    return { into: into(this.database), values: valuesOf(this.database, rows) };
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
    await session.select(sql`SELECT id FROM ${table} WHERE id IN (${oneOf(ids)}) AND ${where}`),
  );
}
