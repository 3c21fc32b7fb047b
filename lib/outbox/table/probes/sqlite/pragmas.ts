import { isInSqliteTransaction, isRefused } from '../../../../orms/is-in-transaction.js';
import { hasMessage } from '../../../../support/driver-errors.js';
import { optionalNumber, type Session } from '../../session.js';
import { raw, sql } from '../../sql.js';

export function isInTransaction(session: Session): Promise<boolean> {
  return isInSqliteTransaction((text) => session.run(raw(text)));
}

/** This checkpoint has nothing to do, and is refused until the transaction that used `temp` ends. */
export function hasLockedTemp(session: Session): Promise<boolean> {
  return isRefused(session.run(sql`PRAGMA temp.wal_checkpoint`), (error) =>
    hasMessage(error, /locked/i),
  );
}

/** Reads a number of `temp`, the database that each connection has to itself. */
export async function readTemp(
  session: Session,
  pragma: 'user_version' | 'auto_vacuum' | 'freelist_count',
): Promise<number | undefined> {
  const [row] = await session.trySelect(sql`PRAGMA temp.${raw(pragma)}`);
  return optionalNumber(row?.[pragma]);
}

export async function setTemp(
  session: Session,
  pragma: 'user_version' | 'auto_vacuum' | 'journal_mode',
  value: number | string,
): Promise<void> {
  await session.run(sql`PRAGMA temp.${raw(pragma)} = ${raw(value)}`);
}
