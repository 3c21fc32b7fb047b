import { quoted } from '../../support/text.js';
import { columnText } from '../table/row-format.js';
import type { RelayContext } from './relay-context.js';

const A_MINUTE = 60_000;

/** Warns once of each action whose rows no app takes. */
export class OverdueWarning {
  private checkedAt = -Infinity;
  private overdueBefore = new Set<string>();

  constructor(private readonly context: RelayContext) {}

  /** `dueFor` is the age of the oldest due row, which the poll has read. */
  async check(dueFor: number, ownActions: readonly string[]): Promise<void> {
    if (dueFor < A_MINUTE || performance.now() - this.checkedAt < A_MINUTE) return;
    this.checkedAt = performance.now();
    const overdue = await this.context.queries.overdueActions(A_MINUTE);
    const own = new Set(ownActions.map(columnText));
    for (const { action, hasKnownAge } of overdue) {
      // An app that has just started gets a minute for its own backlog.
      const isNeglected = this.overdueBefore.has(action) || (hasKnownAge && !own.has(action));
      if (!isNeglected) continue;
      const cure = own.has(action)
        ? 'This app is behind: check its back end, raise its concurrency, or run more apps.'
        : 'This app does not have that action. Start an app that has it, or delete the rows.';
      this.context.logger.once(
        'warn',
        `Outbox rows of ${quoted(action)} have been due for over a minute, and no app has taken them. ${cure}`,
      );
    }
    this.overdueBefore = new Set(overdue.map(({ action }) => action));
  }
}
