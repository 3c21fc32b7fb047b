import type { Action } from '../registry/action.js';
import { invalidOption } from '../support/check-options.js';
import type { HooksError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import { undeclaredQueues, type DeferOptions } from './defer-options.js';
import { needsDatabase } from './worker/transactional-attempt.js';

/** What an app has that the options of a deferred action may need. */
export interface JobSetUp {
  readonly options: DeferOptions;
  readonly hasBullMqAlone: boolean;
  readonly hasDatabase: boolean;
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
  if (transactional && !setUp.hasDatabase) return needsDatabase(action);
  return queue === undefined ? undefined : undeclaredQueues([action], setUp.options)[0];
}
