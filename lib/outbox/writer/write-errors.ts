import { HooksError } from '../../support/errors.js';
import { isDenied, isReadOnly, isRefusedByPolicy, lacksRight } from '../table/refusals.js';
import { missingTable } from '../table/set-up.js';
import type { WriterContext } from './writer-context.js';

/** A deadlock or a serialisation failure stays as it is, so that a retry loop knows it. */
export function explainWriteError(context: WriterContext, error: unknown): unknown {
  return context.database.dialect.isConflict(error) ? error : wrapWriteError(context, error);
}

export function wrapWriteError(context: WriterContext, cause: unknown): HooksError {
  const { database } = context;
  if (cause instanceof HooksError) return cause;
  if (database.dialect.isMissingTable(cause)) {
    context.onMissingTable();
    return missingTable(database, cause);
  }
  // The driver's message may quote the job, so it is not repeated where it gets logged.
  const message = `The outbox could not store the job${reasonFor(cause, database.label)}`;
  return new HooksError('HOOKS_QUEUE_UNAVAILABLE', message, { cause });
}

function reasonFor(cause: unknown, label: string): string {
  if (isReadOnly(cause)) return ': the database is read-only.';
  if (isRefusedByPolicy(cause)) return `: a row-level security policy of the ${label} refuses it.`;
  return isDenied(cause) ? `: ${lacksRight('INSERT', label)}` : '. See `cause`.';
}
