import type { Action } from '../registry/action.js';
import { invalidOption } from '../support/check-options.js';
import type { HooksError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import type { TransactionDriver } from '../transactions/driver.js';
import { undeclaredQueues, type DeferOptions } from './defer-options.js';
import { needsDatabase } from './worker/transactional-attempt.js';

/** What an app has that the options of a deferred action may need. */
export interface JobSetUp {
  readonly options: DeferOptions;
  readonly hasBullMqAlone: boolean;
  /** Absent if the app has no database. */
  readonly driver: TransactionDriver | undefined;
}

/** Why an app cannot run the jobs of this action, if it cannot. */
export function refusalOf(action: Action, setUp: JobSetUp): HooksError | undefined {
  const { ordered, transactional, queue } = action.options;
  if ((ordered || transactional) && setUp.hasBullMqAlone) {
    const option = quoted(ordered ? 'ordered' : 'transactional');
    return invalidOption(
      quoted(action.name),
      `${option} does not work with BullMQ alone. Import \`HooksOutboxModule\` too, which keeps ` +
        `such jobs in its table, or remove ${option}.`,
    );
  }
  if (transactional && !setUp.driver) return needsDatabase(action);
  const reason = transactional && setUp.driver?.whyItCannotBegin?.();
  if (reason) {
    return invalidOption(
      quoted(action.name),
      `remove \`transactional\`. It needs \`hooks.transaction\`, which ${reason}`,
    );
  }
  return queue === undefined ? undefined : undeclaredQueues([action], setUp.options)[0];
}
