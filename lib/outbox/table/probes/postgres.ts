import { isInAbortedTransaction } from '../../../support/driver-errors.js';
import type { Dialect } from '../dialects/dialect.js';
import { optionalText, textOf, type Session } from '../session.js';
import { sql, type Sql } from '../sql.js';
import { runsTwoAtOnce, SLEEP_SECONDS } from './overlap.js';
import type { GuardedInsert, Insertion, Probe, TransactionCheck } from './probe.js';

/** A transaction gets its id when it first writes. */
const TRANSACTION_ID = sql`CAST(txid_current_if_assigned() AS TEXT)`;
const DATABASE_NAME = sql`CAST(current_database() AS TEXT)`;

/** This setting ends with its transaction, so only a statement in the same one can see it. */
const SET_FLAG = sql`set_config('nest_hooks.in_transaction', 'on', true)`;
const IN_TRANSACTION = sql`(${TRANSACTION_ID} IS NOT NULL
  OR current_setting('nest_hooks.in_transaction', true) = 'on')`;

export class PostgresProbe implements Probe {
  /** Known only if `query` gives the rows of `WITH`. */
  private databaseName: string | undefined;

  constructor(
    private readonly root: Session,
    private readonly dialect: Dialect,
  ) {}

  get givesRowsOfWith(): boolean {
    return this.databaseName !== undefined;
  }

  async inspect(): Promise<void> {
    const [row] = await this.root.trySelect(
      sql`WITH db AS (SELECT ${DATABASE_NAME} AS name) SELECT name FROM db`,
    );
    this.databaseName = optionalText(row?.name);
  }

  provePool(): Promise<boolean> {
    return runsTwoAtOnce(
      this.root,
      sql`SELECT pg_backend_pid() AS id, ${this.dialect.now()} AS began FROM pg_sleep(${SLEEP_SECONDS})`,
    );
  }

  async isInTransaction(session: Session): Promise<boolean> {
    try {
      await session.select(sql`SELECT ${SET_FLAG} AS flag`);
      const rows = await session.select(sql`SELECT 1 AS yes WHERE ${IN_TRANSACTION}`);
      return rows.length > 0;
    } catch (error) {
      if (isInAbortedTransaction(error)) return true;
      throw error;
    }
  }

  async markTransaction(session: Session): Promise<TransactionCheck> {
    return checkFor(await transactionId(session));
  }

  insertIfInTransaction(session: Session, rows: Insertion): Promise<GuardedInsert> | undefined {
    const { databaseName } = this;
    return databaseName === undefined ? undefined : guardedInsert(session, rows, databaseName);
  }

  async insertAndTrack({ into, values }: Insertion): Promise<() => Promise<boolean>> {
    const { root } = this;
    const insert = sql`INSERT INTO ${into} VALUES ${values}`;
    if (!this.givesRowsOfWith) {
      await root.run(insert);
      return async () => false;
    }
    // In a savepoint, a row gets another id than its transaction, whose commit then says nothing.
    const [written] = await root.select(
      sql`WITH written AS (${insert} RETURNING xmin) SELECT CAST(txid_current() AS TEXT) AS id
        FROM written WHERE CAST(xmin AS TEXT) = CAST(MOD(txid_current(), 4294967296) AS TEXT) LIMIT 1`,
    );
    return async () => written !== undefined && isCommitted(root, textOf(written.id));
  }

  async change(statement: Sql): Promise<void> {
    await this.root.run(statement);
  }
}

/** One statement in a transaction that has written already. Otherwise the first only sets the flag. */
async function guardedInsert(
  session: Session,
  { into, values }: Insertion,
  databaseName: string,
): Promise<GuardedInsert> {
  const statement = sql`WITH written AS (
      INSERT INTO ${into} SELECT * FROM (VALUES ${values}) AS jobs
      WHERE ${IN_TRANSACTION} AND ${DATABASE_NAME} = ${databaseName} RETURNING 1
    )
    SELECT CASE WHEN COUNT(*) > 0 THEN ${TRANSACTION_ID} END AS id, ${DATABASE_NAME} AS name,
      ${SET_FLAG} AS flag FROM written`;
  for (let tries = 0; tries < 2; tries++) {
    const [{ id, name }] = await session.select(statement);
    if (id) return { kind: 'written', check: checkFor(textOf(id)) };
    if (textOf(name) !== databaseName) return { kind: 'otherDatabase' };
  }
  return { kind: 'noTransaction' };
}

async function transactionId(session: Session): Promise<string | undefined> {
  const [{ id }] = await session.select(sql`SELECT ${TRANSACTION_ID} AS id`);
  return optionalText(id);
}

function checkFor(id: string | undefined): TransactionCheck {
  return async (session) =>
    id !== undefined && id === (await transactionId(session)) ? 'open' : 'ended';
}

async function isCommitted(session: Session, id: string): Promise<boolean> {
  const [{ status }] = await session.select(
    sql`SELECT txid_status(CAST(CAST(${id} AS TEXT) AS BIGINT)) AS status`,
  );
  return optionalText(status) === 'committed';
}
