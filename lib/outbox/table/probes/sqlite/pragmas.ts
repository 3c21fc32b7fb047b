import { hasMessage } from '../../../../support/driver-errors.js';
import { optionalNumber, type Session } from '../../session.js';
import { raw, sql, type Sql } from '../../sql.js';

/** This pragma changes nothing, and is refused inside a transaction. */
export function isInTransaction(session: Session): Promise<boolean> {
  return isRefused(session, sql`PRAGMA temp.synchronous = OFF`, /inside a transaction/);
}

/** This checkpoint has nothing to do, and is refused until the transaction that used `temp` ends. */
export function hasLockedTemp(session: Session): Promise<boolean> {
  return isRefused(session, sql`PRAGMA temp.wal_checkpoint`, /locked/i);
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

async function isRefused(session: Session, statement: Sql, reason: RegExp): Promise<boolean> {
  try {
    await session.run(statement);
    return false;
  } catch (error) {
    if (hasMessage(error, reason)) return true;
    throw error;
  }
}
