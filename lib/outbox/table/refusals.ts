import { hasCode, hasMessage } from '../../support/driver-errors.js';

/** PostgreSQL's code, and MySQL's for a database, a table and a column. */
const DENIED = ['42501', '1044', '1142', '1143'];

/** PostgreSQL's code, and MySQL's for a server, a transaction and the storage engine. */
const READ_ONLY = ['25006', '1290', '1792', '1836'];

/** Whether the database user lacks a right for the statement. */
export function isDenied(error: unknown): boolean {
  return hasCode(error, ...DENIED);
}

/** PostgreSQL gives the code of a missing right for that, too. */
export function isRefusedByPolicy(error: unknown): boolean {
  return isDenied(error) && hasMessage(error, /violates row-level security policy/);
}

/** Whether the database takes no writes now, as during a failover. */
export function isReadOnly(error: unknown): boolean {
  return hasCode(error, ...READ_ONLY) || hasMessage(error, /attempt to write a readonly database/);
}

/** Names a right that the database user lacks, and the cure. */
export function lacksRight(
  right: 'SELECT' | 'INSERT' | 'UPDATE' | 'DELETE',
  label: string,
): string {
  return `the database user lacks the right \`${right}\` on the ${label}. Grant it.`;
}
