import { MySqlServer, wasInTransaction } from '../../../orms/is-in-transaction.js';
import type { Dialect } from '../dialects/dialect.js';
import { textOf, type Session } from '../session.js';
import { raw, sql, type Sql } from '../sql.js';
import { runsTwoAtOnce, SLEEP_SECONDS } from './overlap.js';
import type { Insertion, Probe, TransactionCheck, Unsure } from './probe.js';

const HAS_NO_COUNTERS: Unsure = { cure: 'Let `query` give the rows of `SHOW` too.' };

/** MySQL and MariaDB. */
export class MySqlProbe implements Probe {
  readonly givesRowsOfWith = false;
  private readonly server = new MySqlServer();

  constructor(
    private readonly root: Session,
    private readonly dialect: Dialect,
  ) {}

  /** It learns from the first answers to `isInTransaction`. */
  async inspect(): Promise<void> {}

  provePool(): Promise<boolean> {
    return runsTwoAtOnce(
      this.root,
      sql`SELECT CONNECTION_ID() AS id, ${this.dialect.now()} AS began, SLEEP(${SLEEP_SECONDS}) AS slept`,
    );
  }

  isInTransaction(session: Session): Promise<boolean> {
    return this.server.isInTransaction((text) => session.run(raw(text)));
  }

  /** A transaction has no id that a user may read, but a connection counts its statements. */
  async markTransaction(session: Session): Promise<TransactionCheck> {
    const before = await readCounters(session);
    return async (later) => {
      if (!(await this.isInTransaction(later))) return 'ended';
      const now = await readCounters(later);
      // The rows are gone with an earlier savepoint. Under SERIALIZABLE, a look would lock their gap.
      const isRolledBack = now.savepointsKept < before.savepointsKept;
      if (now.transaction !== before.transaction || isRolledBack) return 'ended';
      return now.hasCounters ? 'open' : HAS_NO_COUNTERS;
    };
  }

  async insertAndTrack({ into, values }: Insertion): Promise<() => Promise<boolean>> {
    const result = await this.root.run(sql`INSERT INTO ${into} VALUES ${values}`);
    return async () => wasInTransaction(result) === false;
  }

  async change(statement: Sql): Promise<void> {
    await this.root.run(statement);
  }
}

async function readCounters(
  session: Session,
): Promise<{ transaction: string; savepointsKept: number; hasCounters: boolean }> {
  const [{ id }] = await session.select(sql`SELECT CONNECTION_ID() AS id`);
  const rows = await session.trySelect(
    sql`SHOW SESSION STATUS WHERE Variable_name IN
      ('Com_begin', 'Com_commit', 'Com_savepoint', 'Com_rollback_to_savepoint')`,
  );
  // By position, since some ORMs have no names for the columns of `SHOW`.
  const pairs = rows.map((row) => Object.values(Object(row)).map(textOf));
  const count = (name: string): number => Number(pairs.find(([key]) => key === name)?.[1] ?? 0);
  return {
    transaction: [Number(id), count('Com_begin'), count('Com_commit')].join(),
    savepointsKept: count('Com_savepoint') - count('Com_rollback_to_savepoint'),
    hasCounters: rows.length > 0,
  };
}
