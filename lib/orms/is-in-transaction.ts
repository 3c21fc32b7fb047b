// How MySQL and SQLite are asked whether a transaction is open. There, a statement outside one commits by itself.
import { hasCode, hasMessage } from '../support/driver-errors.js';
import type { Send } from './savepoints.js';

const TRANSACTION_IN_PROGRESS = '1568';
/** The bit of the protocol's `serverStatus`. */
const STATUS_IN_TRANSACTION = 1;

interface Settings {
  readonly isMariaDb: boolean;
  readonly hasAutocommit: boolean;
}

/** MySQL or MariaDB, as one client reaches it. It learns from the first answers. */
export class MySqlServer {
  private settings: Settings | undefined;
  private showsServerStatus = true;

  async hasAutocommit(send: Send): Promise<boolean> {
    return (await this.settingsOf(send)).hasAutocommit;
  }

  async isInTransaction(send: Send): Promise<boolean> {
    if (this.showsServerStatus) {
      const answer = wasInTransaction(await send('DO 0'));
      if (answer !== undefined) return answer;
      this.showsServerStatus = false;
    }
    if ((await this.settingsOf(send)).isMariaDb) {
      const [flag] = firstValuesOf(await send('SELECT @@in_transaction AS flag'));
      return Number(flag) === 1;
    }
    // MySQL has no such variable. This sets what is the default, and is refused in a transaction.
    return isRefused(send('SET TRANSACTION READ WRITE'), (error) =>
      hasCode(error, TRANSACTION_IN_PROGRESS),
    );
  }

  private async settingsOf(send: Send): Promise<Settings> {
    if (this.settings) return this.settings;
    const [version, autocommit] = firstValuesOf(
      await send('SELECT VERSION() AS version, @@autocommit AS autocommit'),
    );
    const isMariaDb = Buffer.from(version as string).includes('MariaDB');
    return (this.settings = { isMariaDb, hasAutocommit: Number(autocommit) === 1 });
  }
}

/** Reads mysql2's header of a statement without rows. Some clients do not pass it on. */
export function wasInTransaction(result: unknown): boolean | undefined {
  const { serverStatus } = Object(firstOf(result));
  if (typeof serverStatus !== 'number') return undefined;
  return (serverStatus & STATUS_IN_TRANSACTION) !== 0;
}

/** This pragma changes nothing, and is refused inside a transaction. */
export function isInSqliteTransaction(send: Send): Promise<boolean> {
  return isRefused(send('PRAGMA temp.synchronous = OFF'), (error) =>
    hasMessage(error, /inside a transaction/),
  );
}

export async function isRefused(
  statement: Promise<unknown>,
  isRefusal: (error: unknown) => boolean,
): Promise<boolean> {
  try {
    await statement;
    return false;
  } catch (error) {
    if (isRefusal(error)) return true;
    throw error;
  }
}

/** By position, since some clients rename the columns. */
function firstValuesOf(result: unknown): unknown[] {
  return Object.values(Object(firstOf(result)));
}

/** The first row, or the header of a statement without rows, in any shape that a `query` may give. */
function firstOf(result: any): unknown {
  const inner = Array.isArray(result) ? result[0] : result?.rows;
  return inner === undefined ? result : firstOf(inner);
}
