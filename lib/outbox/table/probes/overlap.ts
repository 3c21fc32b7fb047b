import type { Session } from '../session.js';
import { raw, type Sql } from '../sql.js';

const SLEEP_MS = 20;
export const SLEEP_SECONDS = raw(SLEEP_MS / 1000);
const MOST_ROUNDS = 4;

/**
 * Whether the server has run two statements of the client at once, which one connection cannot do.
 * `sleeper` sleeps for `SLEEP_SECONDS`, and gives its connection's `id` and when it `began`. Two ids
 * alone prove nothing: one connection gets another after a reconnect, or behind a proxy.
 */
export async function runsTwoAtOnce(root: Session, sleeper: Sql): Promise<boolean> {
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const [[first], [second]] = await Promise.all([root.select(sleeper), root.select(sleeper)]);
    if (Number(first.id) === Number(second.id)) return false;
    if (Math.abs(Number(first.began) - Number(second.began)) < SLEEP_MS) return true;
    // One of them may have waited for a new connection, which is there now.
  }
  return false;
}
