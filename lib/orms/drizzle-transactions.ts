import { hasMethods, type HandleWork } from './client.js';
import { onlyTheEnd, refuse } from './cut-off.js';
import { isPgClient } from './pg-connection.js';

interface Opener {
  /** `client` is the driver's pool or connection. */
  readonly session: { client?: any };
  readonly transaction: (work: (tx: Opener) => unknown, ...rest: unknown[]) => unknown;
}

/** One call of `db.transaction`. */
interface Outermost {
  hasEnded: boolean;
  /** postgres.js has one for each savepoint. */
  readonly sessions: Set<Opener['session']>;
}

/** A `tx`: of a transaction, or of a savepoint in it. */
export interface Level {
  readonly outermost: Outermost;
  readonly depth: number;
  openSavepoints: number;
}

const levels = new WeakMap<object, Level>();
const watched = new WeakSet<object>();

/** Absent for a `tx` of a database that no adapter was given. */
export function levelOf(tx: object): Level | undefined {
  return levels.get(tx);
}

/**
 * Wraps `transaction`, to note when each ends. Drizzle has no event for that, and lets a `tx` be used
 * afterwards, when its connection may be in another request's transaction.
 */
export function watchTransactions(opener: Opener): void {
  if (watched.has(opener)) return;
  watched.add(opener);
  const open = opener.transaction;
  const parent = levels.get(opener);
  Object.defineProperty(opener, 'transaction', {
    configurable: true,
    writable: true,
    value(this: Opener, work: HandleWork, ...rest: unknown[]): unknown {
      return open.call(this, (tx) => atLevel(tx, parent, work), ...rest);
    },
  });
}

async function atLevel(tx: Opener, parent: Level | undefined, work: HandleWork): Promise<unknown> {
  const outermost = parent?.outermost ?? { hasEnded: false, sessions: new Set() };
  outermost.sessions.add(tx.session);
  levels.set(tx, { outermost, depth: parent ? parent.depth + 1 : 0, openSavepoints: 0 });
  watchTransactions(tx);
  if (parent) parent.openSavepoints++;
  try {
    return await work(tx);
  } finally {
    if (parent) parent.openSavepoints--;
    else outermost.hasEnded = true;
  }
}

/** A transaction of libSQL refuses statements after its end by itself. */
export function cutOff(db: Opener, tx: Opener): void {
  for (const session of levels.get(tx)?.outermost.sessions ?? [tx.session]) {
    // On a single connection, a `tx` has the session of the database itself.
    if (session === db.session) continue;
    const { client } = session;
    if (hasMethods(client, 'unsafe', 'savepoint')) {
      // postgres.js makes this object for one transaction, and sends `COMMIT` another way.
      client.unsafe = () => Object.assign(refuseLazily(), { values: refuse });
      client.savepoint = refuse;
    } else if (hasMethods(client, 'query')) {
      session.client = {
        query: onlyTheEnd(client),
        execute: refuse,
        // A statement that was prepared earlier still has the connection itself.
        release: () => (isPgClient(client) ? client.release(true) : client.destroy()),
      };
    }
  }
}

/** Drizzle awaits either the query or its `values()`, and the other must not reject unheard. */
function refuseLazily(): Promise<never> {
  const refusal = refuse();
  refusal.catch(() => {});
  return refusal;
}
