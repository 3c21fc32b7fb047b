import { namesIn, type Job } from '../../jobs/format/job.js';
import type { QueuedJob } from '../../jobs/job-queue.js';
import { errorChain } from '../../support/driver-errors.js';
import { HooksError } from '../../support/errors.js';
import { errorMessage, isError, quoted } from '../../support/text.js';
import { asAscii, columnText, textValue } from './column-text.js';
import type { Database } from './database.js';
import { textOf, type Row } from './session.js';
import { raw, sql, type Sql } from './sql.js';
import { needsUpgrade } from './table-version.js';

/** Later releases must go on reading each version that was written. */
const ROW_VERSION = 1;

/** With these, even escaped messages fit in the 64 kB of a MySQL `TEXT`. */
const LONGEST_MESSAGE = 2000;
const MOST_CAUSES = 4;

/** The column `failure`: the error's message, and those of its causes. */
export function failureText(error: unknown): string {
  // A driver's plain objects only wrap an error, and have nothing to say themselves.
  const causes = errorChain(error)
    .slice(1)
    .filter((cause) => isError(cause) || typeof cause !== 'object');
  const messages = new Set([error, ...causes.slice(0, MOST_CAUSES)].map(errorMessage));
  const shortened = [...messages].map((message) => message.slice(0, LONGEST_MESSAGE));
  return columnText(shortened.join(' Caused by: '));
}

export function writtenColumns({ tableVersion }: Database): Sql {
  const added = tableVersion === 2 ? sql`, order_key, skip_failed, written_by, is_delayed` : sql``;
  return sql`id, version, action, queue, debounce_key, schedule, job, owner, available_at${added}`;
}

/** The values of `writtenColumns`. `writer` is the app's id, by which its `drain()` finds the row. */
export function toValues(
  database: Database,
  job: QueuedJob,
  writer: string,
  wait: number,
  claim: { owner: string; lease: number } | undefined,
): Sql {
  const { id, action, queue, debounce, ordered, text } = job;
  if (ordered && database.tableVersion === 1) throw needsUpgrade(database, action);
  const waitsInTable = job.dueAt !== undefined && wait > 0;
  const added =
    database.tableVersion === 2
      ? sql`, ${ordered?.key ?? null}, ${flag(ordered?.skipFailed)}, ${writer}, ${flag(waitsInTable)}`
      : sql``;
  return sql`(${id}, ${raw(ROW_VERSION)}, ${textValue(database, action)}, ${textValue(database, queue)},
    ${debounce?.key ?? null}, ${scheduleOf(database, job, writer, waitsInTable)}, ${asAscii(text)},
    ${claim?.owner ?? null}, ${database.dialect.now()} + ${claim?.lease ?? Math.ceil(wait)}${added})`;
}

/** As a parameter in a list of `VALUES`, PostgreSQL would take it for text. */
function flag(isSet: boolean | undefined): Sql {
  return raw(isSet ? 1 : 0);
}

/**
 * The column `schedule`. Its `dueAt` is on the database's clock. With `waitsInTable`, that is only
 * for earlier releases: `available_at` has the delay, and whoever changes it has the last word.
 */
function scheduleOf(
  { dialect, options }: Database,
  job: QueuedJob,
  writer: string,
  waitsInTable: boolean,
): Sql {
  const { queue, attempts, delay, dueAt, debounce } = job;
  const json = asAscii(
    JSON.stringify({
      queue,
      attempts,
      delay,
      wait: debounce?.wait,
      writer,
      waitsInTable: waitsInTable || undefined,
    }),
  );
  if (dueAt === undefined) return sql`${json}`;
  const start = `${json.slice(0, -1)},"dueAt":`;
  const end = sql`${dialect.now()} + ${Math.max(0, dueAt - Date.now())}`;
  // A driver may send the number as a float, whose text is not that of an integer.
  return options.dialect === 'mysql'
    ? sql`CONCAT(${start}, CAST(${end} AS SIGNED), ${'}'})`
    : sql`CAST(${start} AS TEXT) || CAST(${end} AS BIGINT) || CAST(${'}'} AS TEXT)`;
}

/** The assignment after which no release holds a job back for its `delay`. */
export const ENDS_DELAY = sql`schedule = REPLACE(schedule, ${'"dueAt":'}, ${'"wasDueAt":'})`;

/**
 * Throws if the row is not of this format. The job inside it is for the worker to check. The row
 * needs `read_at`, the database's time, by which the end of a delay is put on this process's clock.
 */
export function fromRow(row: Row, action: string): QueuedJob {
  const unreadable = (reason: string): HooksError =>
    new HooksError(
      'HOOKS_UNREADABLE_JOB',
      `An outbox row of ${quoted(action)} cannot be read: ${reason}`,
    );
  if (Number(row.version) !== ROW_VERSION) {
    throw unreadable(`it is of version ${Number(row.version)}. Upgrade nest-hooks, then retry it.`);
  }
  const parse = (column: string): any => {
    try {
      return JSON.parse(textOf(row[column]));
    } catch {
      throw unreadable(`its ${quoted(column)} is not JSON. Mend or delete it.`);
    }
  };
  const data: Job = parse('job');
  const { queue, attempts, dueAt, wait, waitsInTable } = Object(parse('schedule'));
  const isCount = (value: any): boolean =>
    value === undefined || (Number.isSafeInteger(value) && value >= 0);
  if (typeof queue !== 'string' || ![attempts, dueAt, wait].every(isCount)) {
    throw unreadable('its `schedule` is damaged. Mend or delete it.');
  }
  const debounce = row.debounce_key
    ? { key: textOf(row.debounce_key), wait: wait ?? 0 }
    : undefined;
  const ordered = row.order_key
    ? { key: textOf(row.order_key), skipFailed: Number(row.skip_failed) === 1 }
    : undefined;
  const delayLeft = dueAt === undefined || waitsInTable ? 0 : dueAt - Number(row.read_at);
  return {
    id: textOf(row.id),
    ...namesIn(data),
    queue,
    text: textOf(row.job),
    data,
    attempts,
    dueAt: delayLeft > 0 ? Date.now() + delayLeft : undefined,
    debounce,
    ordered,
  };
}
