import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { Action } from '../../registry/action.js';
import { invalidOption } from '../../support/check-options.js';
import type { HooksError } from '../../support/errors.js';
import { quoted } from '../../support/text.js';
import type { Database } from './database.js';

/** Warns of a table that is not upgraded. Throws if one of the actions cannot do without that. */
export function checkTableVersion(
  database: Database,
  actions: readonly Action[],
  logger: HooksLogger,
): void {
  if (database.tableVersion === 2) return;
  const ordered = actions.find(({ options }) => options.ordered);
  if (ordered) throw needsUpgrade(database, ordered.name);
  logger.once(
    'warn',
    `The outbox ${database.label} is of version 1. It works, but is slower under a backlog, and ` +
      `cannot keep jobs in order or show the error of a job that will be retried. ${cure(database)}`,
  );
}

/** The error for an ordered action on a table of version 1. */
export function needsUpgrade(database: Database, action: string): HooksError {
  return invalidOption(
    quoted(action),
    `\`ordered\` needs version 2 of the outbox ${database.label}. ${cure(database)}`,
  );
}

function cure({ options: { dialect, table } }: Database): string {
  const args = table === undefined ? `'${dialect}'` : `'${dialect}', '${table}'`;
  return `Run the statements of \`outboxUpgrade(${args})\` in a migration, then restart the app.`;
}
