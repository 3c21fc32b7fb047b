import type { QueuedJob } from '../../jobs/job-queue.js';
import type { Database } from './database.js';
import { toValues, writtenColumns } from './row-format.js';
import { list, sql, type Sql } from './sql.js';

/** A claim of rows that are yet to be inserted. */
export interface Reservation {
  readonly owner: string;
  readonly lease: number;
  /** Call it just before the commit. If it says no, release the rows in their transaction. */
  confirm(this: void): boolean;
  /** Call it once the client has committed the transaction, or has given it up. */
  end(this: void, isCommitted: boolean): void;
}

/** Jobs on their way into the table. */
export interface NewRows {
  readonly jobs: readonly QueuedJob[];
  readonly writer: string;
  /** Milliseconds until a job's row is due. If that is not 0, it includes the job's `delay`. */
  waitOf(job: QueuedJob): number;
  /** With this, the rows are running from the start. None of them may have a wait. */
  readonly reservation?: Reservation;
}

/** The table and its columns, as `INSERT INTO` takes them. */
export function into(database: Database): Sql {
  return sql`${database.table} (${writtenColumns(database)})`;
}

export function valuesOf(database: Database, rows: NewRows): Sql {
  const { jobs, writer, reservation } = rows;
  return list(jobs.map((job) => toValues(database, job, writer, rows.waitOf(job), reservation)));
}
