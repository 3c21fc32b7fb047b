import { decidingUnit } from '../../effects/unit-of-work.js';
import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { DeferredActions } from '../../runner/deps.js';
import { quoted } from '../../support/text.js';

/**
 * Called when the rows of a run were still there to be deleted. If an inner unit has failed, no
 * savepoint has undone its writes then. That matters only if the work around it goes on to commit.
 */
export function warnIfNoSavepoint({ unit, hookName }: DeferredActions, logger: HooksLogger): void {
  const failed = decidingUnit(unit);
  if (!failed?.outcome) return;
  let around = failed.parent;
  while (around?.parent && !around.isTransaction) around = around.parent;
  decidingUnit(around)?.effects.addAfterCommit(() =>
    logger.once(
      'warn',
      `An inner unit of work with a run of ${quoted(hookName)} has failed without a savepoint, and ` +
        'its caller went on. So its jobs were deleted, but its writes were committed. Make it an ' +
        'inner `hooks.transaction`, which is a savepoint, or give it a savepoint of your ORM.',
    ),
  );
}
