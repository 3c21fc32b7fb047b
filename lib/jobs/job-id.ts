import { randomUUID } from 'node:crypto';

/** The time and the version take this many characters. The rest is the same as in version 4. */
const HEAD_LENGTH = 15;

let latest = { time: NaN, head: '' };

/**
 * A UUID of version 7, which starts with the time. So the rows of a backlog lie side by side in the
 * outbox's primary key, where random ids would have each claim write to pages all over it.
 */
export function newJobId(): string {
  const time = Date.now();
  if (time !== latest.time) latest = { time, head: headFor(time) };
  // V8 keeps a new UUID as a tree of its parts, ten times the size of the flat copy that this makes.
  return (latest.head + randomUUID().slice(HEAD_LENGTH)).toLowerCase();
}

/** A test's fake clock may be anywhere. */
function headFor(time: number): string {
  const digits = Math.abs(Math.trunc(time)).toString(16).padStart(12, '0').slice(-12);
  return `${digits.slice(0, 8)}-${digits.slice(8)}-7`;
}
