import type { Failure } from '../../support/eventual.js';
import { missingTable } from '../table/set-up.js';
import type { RelayContext } from './relay-context.js';

/** Creates the table again, if it may. Gives the fault to log if the table is still missing. */
export async function restoreMissingTable(context: RelayContext): Promise<Failure | undefined> {
  const { database, setUp, logger } = context;
  if (database.options.createTable === false) return { error: missingTable(database) };
  try {
    await setUp.check();
  } catch (error) {
    return { error };
  }
  logger.warn(
    `The outbox ${database.label} was dropped, with any jobs in it, and has been created again. ` +
      "Keep your ORM's schema tool off this table.",
  );
  return undefined;
}
