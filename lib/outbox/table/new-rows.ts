import type { QueuedJob } from '../../jobs/job-queue.js';
import type { Database } from './database.js';
import { toValues, WRITTEN_COLUMNS } from './row-format.js';
import { list, sql, type Sql } from './sql.js';

/** Jobs on their way into the table. */
export interface NewRows {
  readonly jobs: readonly QueuedJob[];
  readonly writer: string;
  /** Milliseconds until a job's row is due. */
  waitOf(job: QueuedJob): number;
}

/** The table and its columns, as `INSERT INTO` takes them. */
export function into({ table }: Database): Sql {
  return sql`${table} (${WRITTEN_COLUMNS})`;
}

export function valuesOf({ dialect }: Database, rows: NewRows): Sql {
  const dueAt = (job: QueuedJob): Sql => sql`${dialect.now()} + ${Math.ceil(rows.waitOf(job))}`;
  return list(rows.jobs.map((job) => toValues(job, rows.writer, dueAt(job))));
}
