import { quoted } from '../../support/text.js';
import type { RelayContext } from './relay-context.js';

const A_MINUTE = 60_000;

/** Warns once of each action whose rows no app takes. */
export class OverdueWarning {
  private checkedAt = -Infinity;
  private overdueBefore = new Set<string>();

  constructor(private readonly context: RelayContext) {}

  /** `dueFor` is the age of the oldest due row, which the poll has read. Never rejects. */
  async check(dueFor: number, ownActions: readonly string[]): Promise<void> {
    if (dueFor < A_MINUTE || performance.now() - this.checkedAt < A_MINUTE) return;
    this.checkedAt = performance.now();
    const { calls, queries } = this.context;
    await calls.pass('read', async () => {
      const overdue = await calls.send('read', () => queries.overdueActions(A_MINUTE));
      this.warn(overdue, new Set(ownActions));
    });
  }

  private warn(overdue: { action: string; hasKnownAge: boolean }[], own: Set<string>): void {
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
