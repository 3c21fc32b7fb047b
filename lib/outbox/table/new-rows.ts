import type { QueuedJob } from '../../jobs/job-queue.js';
import type { Database } from './database.js';
import { toValues, writtenColumns } from './row-format.js';
import { list, sql, type Sql } from './sql.js';

/** Jobs on their way into the table. */
export interface NewRows {
  readonly jobs: readonly QueuedJob[];
  readonly writer: string;
  /** Milliseconds until a job's row is due. If that is not 0, it includes the job's `delay`. */
  waitOf(job: QueuedJob): number;
}

/** The table and its columns, as `INSERT INTO` takes them. */
export function into(database: Database): Sql {
  return sql`${database.table} (${writtenColumns(database)})`;
}

export function valuesOf(database: Database, rows: NewRows): Sql {
  return list(rows.jobs.map((job) => toValues(database, job, rows.writer, rows.waitOf(job))));
}
