import { isReadOnly } from '../../refusals.js';
import type { Session } from '../../session.js';
import { sql, type Sql } from '../../sql.js';
import type { Insertion, Probe, TransactionCheck } from '../probe.js';
import { Locks } from './locks.js';
import { TransactionMarks } from './marks.js';
import { isInTransaction } from './pragmas.js';

export class SqliteProbe implements Probe {
  readonly givesRowsOfWith = false;
  private readonly marks = new TransactionMarks();
  private readonly locks: Locks;

  constructor(private readonly root: Session) {
    this.locks = new Locks(root);
  }

  async inspect(): Promise<void> {
    // First, since the other writes to `temp`.
    await this.marks.prepare(this.root).catch((error: unknown) => {
      if (!isReadOnly(error)) throw error;
    });
    await this.locks.inspect();
  }

  /** SQLite has one writer at a time, however many connections a client opens. */
  async provePool(): Promise<boolean> {
    return false;
  }

  isInTransaction(session: Session): Promise<boolean> {
    return isInTransaction(session);
  }

  markTransaction(session: Session): Promise<TransactionCheck> {
    return this.marks.mark(session);
  }

  async insertAndTrack({ into, values }: Insertion): Promise<() => Promise<boolean>> {
    await this.root.run(sql`INSERT INTO ${into} VALUES ${values}`);
    return async () => false;
  }

  change(statement: Sql): Promise<void> {
    return this.locks.change(statement);
  }
}
