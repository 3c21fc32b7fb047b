import { namesIn, type Job } from '../../jobs/format/job.js';
import type { QueuedJob } from '../../jobs/job-queue.js';
import { HooksError } from '../../support/errors.js';
import { errorMessage, escapeUnit, isError, printable, quoted } from '../../support/text.js';
import { textOf, type Row } from './session.js';
import { raw, sql, type Sql } from './sql.js';

/** Later releases must go on reading each version that was written. */
const ROW_VERSION = 1;

/** With these, even escaped messages fit in the 64 kB of a MySQL `TEXT`. */
const LONGEST_MESSAGE = 2000;
const MOST_CAUSES = 4;

/** Many MySQL connections cannot carry a character of four bytes. In JSON, its escape means the same. */
function withoutSurrogates(text: string): string {
  return text.replace(/[\ud800-\udfff]/g, escapeUnit);
}

/** Escapes every character that some character set lacks. */
export function asAscii(text: string): string {
  return text.replace(/[^ -~]/g, escapeUnit);
}

/** A name or a reason as a column holds it, for people and for filters. */
export function columnText(text: string): string {
  return withoutSurrogates(printable(text));
}

/** The column `failure`: the error's message, and those of its causes. */
export function failureText(error: unknown): string {
  const messages = new Set([errorMessage(error)]);
  let cause = isError(error) ? error.cause : undefined;
  for (let depth = 0; cause !== undefined && depth < MOST_CAUSES; depth++) {
    messages.add(errorMessage(cause));
    cause = isError(cause) ? cause.cause : undefined;
  }
  const shortened = [...messages].map((message) => message.slice(0, LONGEST_MESSAGE));
  return columnText(shortened.join(' Caused by: '));
}

export const WRITTEN_COLUMNS = sql`id, version, action, queue, debounce_key, schedule, job, available_at`;

/** The values of `WRITTEN_COLUMNS`. `writer` is the app's id, by which its `drain()` finds the row. */
export function toValues(job: QueuedJob, writer: string, availableAt: Sql): Sql {
  const { id, action, queue, attempts, dueAt, debounce, text } = job;
  const schedule = JSON.stringify({ queue, attempts, dueAt, wait: debounce?.wait, writer });
  return sql`(${id}, ${raw(ROW_VERSION)}, ${columnText(action)}, ${columnText(queue)},
    ${debounce?.key ?? null}, ${withoutSurrogates(schedule)}, ${withoutSurrogates(text)}, ${availableAt})`;
}

/** The condition that this app has written a row. */
export function isWrittenBy(writer: string): Sql {
  return sql`schedule LIKE ${`%${writer}%`}`;
}

/** The condition that a row's job has no `delay`. */
export const HAS_NO_DELAY = sql`schedule NOT LIKE ${'%"dueAt":%'}`;

/** Whether the `delay` of a row's job is still running. A damaged row is left for a claim to fail. */
export function isDelayed(row: Row): boolean {
  try {
    return JSON.parse(textOf(row.schedule)).dueAt > Date.now();
  } catch {
    return false;
  }
}

/** Throws if the row is not of this format. The job inside it is for the worker to check. */
export function fromRow(row: Row): QueuedJob {
  const unreadable = (reason: string): HooksError =>
    new HooksError(
      'HOOKS_UNREADABLE_JOB',
      `An outbox row of ${quoted(textOf(row.action))} cannot be read: ${reason}`,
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
  const { queue, attempts, dueAt, wait } = Object(parse('schedule'));
  const isCount = (value: any): boolean =>
    value === undefined || (Number.isSafeInteger(value) && value >= 0);
  if (typeof queue !== 'string' || ![attempts, dueAt, wait].every(isCount)) {
    throw unreadable('its `schedule` is damaged. Mend or delete it.');
  }
  const debounce = row.debounce_key
    ? { key: textOf(row.debounce_key), wait: wait ?? 0 }
    : undefined;
  const text = textOf(row.job);
  return { id: textOf(row.id), ...namesIn(data), queue, text, data, attempts, dueAt, debounce };
}
