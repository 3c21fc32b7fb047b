import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { Failure } from '../../support/eventual.js';
import type { Database } from '../table/database.js';
import { missingTable, type SetUp } from '../table/set-up.js';

/** Creates the table again, if it may. Gives the fault to log if the table is still missing. */
export async function restoreMissingTable(
  database: Database,
  setUp: SetUp,
  logger: HooksLogger,
): Promise<Failure | undefined> {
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
