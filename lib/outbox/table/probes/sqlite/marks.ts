import { randomInt } from 'node:crypto';
import { ignore } from '../../../../support/eventual.js';
import { textOf, type Session } from '../../session.js';
import { sql } from '../../sql.js';
import type { TransactionCheck, Unsure } from '../probe.js';
import { hasLockedTemp, readTemp, setTemp } from './pragmas.js';

const FULL_VACUUM = 1;

const HAS_NO_SIGN: Unsure = {
  cure: 'Set `PRAGMA temp_store` before the app starts, or leave it at its default.',
};

/**
 * What shows that the open transaction has written to `temp`.
 *
 * - `journalMode`: SQLite ignores a new journal mode after such a write.
 * - `freePage`: with `auto_vacuum`, a free page lasts only until the commit.
 */
type Sign = 'journalMode' | 'freePage' | 'none';

/**
 * A transaction has no id, so it is given one, as the `user_version` of the connection's `temp`
 * database. That outlives the commit. So it counts only while the open transaction has written it.
 */
export class TransactionMarks {
  /** The id that this app has last given. SQLite has one writer at a time. */
  private latestId: number | undefined;
  /** A `temp` in memory has one other journal mode, `off`, which a defensive connection ignores. */
  private canTurnJournalOff = false;
  private latestTry: Promise<unknown> = Promise.resolve();

  /** Makes room for a free page where that is the only sign. It works only while `temp` is empty. */
  async prepare(root: Session): Promise<void> {
    if ((await this.signOf(root)) === 'none') await setTemp(root, 'auto_vacuum', FULL_VACUUM);
  }

  async mark(session: Session): Promise<TransactionCheck> {
    const sign = await this.signOf(session);
    if (!(await this.isMarked(session, sign))) await this.giveId(session, sign);
    const ids = await this.readIds(session);
    return async (later) => {
      if (!(await this.isMarked(later, sign))) return 'ended';
      if (ids !== (await this.readIds(later))) return 'ended';
      return sign === 'none' ? HAS_NO_SIGN : 'open';
    };
  }

  private async giveId(session: Session, sign: Sign): Promise<void> {
    this.latestId = randomInt(1, 2 ** 31);
    await setTemp(session, 'user_version', this.latestId);
    if (sign !== 'freePage') return;
    await session.run(sql`CREATE TABLE IF NOT EXISTS temp.nest_hooks_mark (unused)`);
    await session.run(sql`DROP TABLE IF EXISTS temp.nest_hooks_mark`);
  }

  /** A rollback to a savepoint can bring an earlier id back, so the latest must be the same too. */
  private async readIds(session: Session): Promise<string> {
    return [await readTemp(session, 'user_version'), this.latestId].join();
  }

  /** A lock is not enough: `BEGIN IMMEDIATE` takes one, with an earlier transaction's id in `temp`. */
  private async isMarked(session: Session, sign: Sign): Promise<boolean> {
    if (!(await hasLockedTemp(session))) return false;
    if (sign === 'journalMode') return !(await this.takesNewJournalMode(session));
    if (sign === 'freePage') return ((await readTemp(session, 'freelist_count')) ?? 0) > 0;
    return true;
  }

  private async signOf(session: Session): Promise<Sign> {
    if (this.canTurnJournalOff) return 'journalMode';
    if ((await this.inTurn(() => readJournalMode(session))) !== 'memory') return 'journalMode';
    this.canTurnJournalOff = await this.takesNewJournalMode(session);
    if (this.canTurnJournalOff) return 'journalMode';
    return (await readTemp(session, 'auto_vacuum')) === FULL_VACUUM ? 'freePage' : 'none';
  }

  private takesNewJournalMode(session: Session): Promise<boolean> {
    return this.inTurn(async () => {
      const mode = await readJournalMode(session);
      try {
        await setTemp(session, 'journal_mode', mode === 'memory' ? 'off' : 'memory');
        return (await readJournalMode(session)) !== mode;
      } finally {
        await setTemp(session, 'journal_mode', mode);
      }
    });
  }

  /** One at a time, since each changes the journal mode that the next would read. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.latestTry.then(work);
    this.latestTry = result.catch(ignore);
    return result;
  }
}

async function readJournalMode(session: Session): Promise<string> {
  const [row] = await session.select(
    sql`SELECT journal_mode FROM pragma_journal_mode WHERE schema = 'temp'`,
  );
  return textOf(row.journal_mode);
}
