import { BLOCKED, IS_BLOCKED } from './blocked.js';
import { readText, selectText } from './column-text.js';
import { TRANSACTION_TIMEOUT, type Database } from './database.js';
import { keySqlOf } from './key-sql.js';
import { idsOf, optionalNumber, optionalText, textOf, type Row } from './session.js';
import { BATCH, batchesOf, raw, sql, type Sql } from './sql.js';

/** How many rows one step of a long walk reads. */
const PAGE = 4 * BATCH;

/** To look at this many keys costs more than to ask whether any row is blocked. */
const MANY_KEYS = 16;

/** A row holds up the later ones of its key, unless it has failed and is to be skipped. */
const HOLDS_KEY = sql`(available_at IS NOT NULL OR COALESCE(skip_failed, 0) = 0)`;

/** In these forms, no planner prefers another index to that of the ids. */
const MAY_BE_BLOCKED = sql`COALESCE(owner, '') = '' AND available_at + 0 BETWEEN 0 AND ${raw(BLOCKED - 1)}`;
const MAY_BE_UNBLOCKED = sql`available_at + 0 >= ${raw(BLOCKED)}`;

interface FirstRow {
  readonly id: string;
  readonly owner: string | undefined;
}

/** The first row of a key, while no other row of that key is running. */
export interface NextRow {
  readonly id: string;
  readonly key: string;
  readonly action: string;
  readonly isBlocked: boolean;
  /** Milliseconds until it is due, blocked or not. */
  readonly wait: number;
}

/** The SQL of `ordered`. It reads without locks, and changes only rows that it has seen. */
export class OrderKeys {
  constructor(private readonly database: Database) {}

  /** The row whose turn it is, for each key that has one. The claim `owner` has started no row yet. */
  async nextRows(keys: readonly string[], owner = ''): Promise<NextRow[]> {
    const next: NextRow[] = [];
    for (const batch of batchesOf(keys)) {
      const rows = await this.firstAndRunningRows(batch, owner);
      const isFirst = (row: Row): boolean => Number(row.is_first) === 1;
      const busyKeys = new Set(rows.filter((row) => !isFirst(row)).map(keyOf));
      const free = rows.filter((row) => isFirst(row) && !busyKeys.has(keyOf(row)));
      next.push(...free.map((row) => this.toNextRow(row)));
    }
    return next;
  }

  /** The first row of each key, whether or not another is running. */
  async firstRows(keys: readonly string[]): Promise<Map<string, FirstRow>> {
    const { database } = this;
    const first = new Map<string, FirstRow>();
    for (const batch of batchesOf(keys)) {
      const rows = await database.root.select(
        sql`SELECT id, order_key, owner ${firstRowsOf(database, keySqlOf(database).tableOf(batch))}`,
      );
      for (const row of rows) {
        first.set(keyOf(row), { id: textOf(row.id), owner: optionalText(row.owner) });
      }
    }
    return first;
  }

  /** The blocked rows whose turn it is. */
  async rowsToUnblock(keys: readonly string[]): Promise<NextRow[]> {
    if (keys.length >= MANY_KEYS && !(await this.hasBlockedRows())) return [];
    return (await this.nextRows(keys)).filter(({ isBlocked }) => isBlocked);
  }

  /** blocked → waiting, with the due time that each had. */
  unblock(rows: readonly NextRow[]): Promise<void> {
    // A millisecond earlier: on MariaDB, going back to an earlier value can wait for a user's lock.
    const set = sql`available_at = CASE WHEN available_at > ${raw(BLOCKED)}
      THEN available_at - ${raw(BLOCKED + 1)} ELSE 0 END`;
    return this.database.update(idsOf(rows), set, MAY_BE_UNBLOCKED);
  }

  /** waiting → blocked, for a page of a key's rows. Gives the `seq` to go on after, if there are more. */
  async blockAfter(key: string, seq: number): Promise<number | undefined> {
    const { database } = this;
    const later = keySqlOf(database).rowsInOrder(database.table, sql`${key}`, sql`seq > ${seq}`);
    const rows = await database.root.select(
      sql`SELECT id, seq, CASE WHEN ${MAY_BE_BLOCKED} THEN 1 ELSE 0 END AS is_waiting
        ${later} LIMIT ${raw(PAGE)}`,
    );
    const ids = idsOf(rows.filter((row) => Number(row.is_waiting) === 1));
    await database.update(ids, sql`available_at = available_at + ${raw(BLOCKED)}`, MAY_BE_BLOCKED);
    return rows.length < PAGE ? undefined : Number(rows.at(-1)!.seq);
  }

  async hasBlockedRows(): Promise<boolean> {
    const { root, table } = this.database;
    const [{ latest }] = await root.select(sql`SELECT MAX(available_at) AS latest FROM ${table}`);
    return (optionalNumber(latest) ?? 0) >= BLOCKED;
  }

  /**
   * A page of the keys that may have a blocked row, and the key to go on after if there are more.
   * The next page starts at the next key, so a long key costs one page.
   */
  async blockedKeysAfter(key: string): Promise<{ keys: string[]; last: string | undefined }> {
    const { root, table } = this.database;
    const rows = await root.select(
      sql`SELECT order_key, MAX(available_at) AS latest, COUNT(*) AS size
        FROM (SELECT order_key, available_at FROM ${table} WHERE order_key > ${key}
          ORDER BY order_key, seq LIMIT ${raw(PAGE)}) AS page_rows
        GROUP BY order_key ORDER BY order_key`,
    );
    const isFull = rows.reduce((sum, { size }) => sum + Number(size), 0) === PAGE;
    const last = isFull ? keyOf(rows.at(-1)!) : undefined;
    const blocked = rows.filter((row) => Number(row.latest) >= BLOCKED || keyOf(row) === last);
    return { keys: blocked.map(keyOf), last };
  }

  /** In one statement, so that both are as of one moment. A row whose lease has run out is not running. */
  private firstAndRunningRows(keys: readonly string[], owner: string): Promise<Row[]> {
    const { database } = this;
    const keySql = keySqlOf(database);
    const now = database.dialect.now();
    const columns = sql`id, order_key, ${selectText(database, sql`action`)} AS action_name,
      available_at, ${now} AS read_at`;
    return database.root.select(
      sql`SELECT 1 AS is_first, ${columns} ${firstRowsOf(database, keySql.tableOf(keys))}
        UNION ALL
        SELECT 0 AS is_first, ${columns} ${keySql.ownedRows(database.table, keys)}
          AND owner <> ${owner} AND available_at + 0 > ${now}`,
    );
  }

  private toNextRow(row: Row): NextRow {
    const availableAt = optionalNumber(row.available_at) ?? 0;
    return {
      id: textOf(row.id),
      key: keyOf(row),
      action: readText(this.database, row.action_name),
      isBlocked: availableAt >= BLOCKED,
      wait: Math.max(0, (availableAt % BLOCKED) - Number(row.read_at)),
    };
  }
}

/** Lets these keys go on, after rows of theirs were changed by hand. It waits for a transaction. */
export async function freeKeys(database: Database, keys: readonly string[]): Promise<void> {
  if (keys.length === 0) return;
  const table = new OrderKeys(database);
  await database.changeAlone(
    async () => table.unblock(await table.rowsToUnblock(keys)),
    async () => (await table.rowsToUnblock(keys)).length === 0,
    TRANSACTION_TIMEOUT,
  );
}

/** The condition that a due row of this writer is still blocked, though no row is ahead of it. */
export function hasRowNextInLine(database: Database, writer: string): Sql {
  const isOwnAndDue = sql`${IS_BLOCKED} AND available_at <= ${raw(BLOCKED)} + ${database.dialect.now()}
    AND written_by = ${writer}`;
  const keys = sql`(SELECT DISTINCT order_key AS wanted FROM ${database.table} WHERE ${isOwnAndDue})`;
  return sql`EXISTS (SELECT 1 ${firstRowsOf(database, keys)} AND ${isOwnAndDue})`;
}

/** From `FROM` to the end of a condition: the first row that holds each key of the table `keys`. */
function firstRowsOf(database: Database, keys: Sql): Sql {
  const { table } = database;
  const holding = keySqlOf(database).rowsInOrder(table, sql`wanted`, HOLDS_KEY);
  return sql`FROM ${keys} AS wanted_keys CROSS JOIN ${table} AS first_row
    WHERE first_row.seq = (SELECT seq ${holding} LIMIT 1)`;
}

function keyOf(row: Row): string {
  return textOf(row.order_key);
}
