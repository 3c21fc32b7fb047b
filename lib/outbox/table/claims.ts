import { Bookmarks } from './bookmarks.js';
import {
  chooseRows,
  CRASHES,
  LAST_TRY_AFTER,
  SUSPECT_AFTER,
  type Candidate,
  type ClaimEnd,
  type ClaimRequest,
} from './claim.js';
import { selectText } from './column-text.js';
import type { Database } from './database.js';
import { isWrittenBy } from './own-rows.js';
import { rangeOfAction, rangeOfTable, rangeOfWriter, unionOf, type Range } from './ranges.js';
import { idsOf, textOf, type Row } from './session.js';
import { BATCH, list, oneOf, raw, sql, type Sql } from './sql.js';

/** The rows that a claim has taken, in the order in which they became due. That time is their `due_at`. */
export interface Claim {
  readonly rows: readonly Row[];
  readonly end: ClaimEnd;
}

/** A range that a claim reads, and the conditions for the rows that it can take from there. */
interface Source {
  readonly range: Range;
  readonly conditions: Sql[];
}

type SourcedCandidate = Candidate & { readonly source: Source };

/** The transition waiting → running. A running row whose lease has run out is due too. */
export class Claims {
  private readonly bookmarks = new Bookmarks();
  private canSkipLocked = true;

  constructor(private readonly database: Database) {}

  async claim(request: ClaimRequest): Promise<Claim> {
    const sources = this.sourcesOf(request);
    return (await this.claimAtOnce(sources, request)) ?? this.claimInSteps(sources, request);
  }

  /** The rows that were inserted as running. They became due when their lease began. */
  reservedRows(owner: string, lease: number): Promise<Row[]> {
    const { root, table, dialect } = this.database;
    return root.select(
      sql`SELECT ${this.columns(dialect.now())}, available_at - ${lease} AS due_at
        FROM ${table} WHERE owner = ${owner} ORDER BY owner, seq`,
    );
  }

  /**
   * Takes all the first rows in one statement, on PostgreSQL. If `chooseRows` might refuse one of
   * them, it takes none, and gives nothing. By way of arrays, the rows are never joined with a scan.
   */
  private async claimAtOnce(sources: Source[], request: ClaimRequest): Promise<Claim | undefined> {
    const { root, table, dialect, givesRowsOfWith, hasOneConnection } = this.database;
    if (!givesRowsOfWith || hasOneConnection) return undefined;
    const { slots, ahead, bytes } = request;
    const limit = slots + ahead;
    const columns = sql`ctid AS address, seq AS due_seq, available_at AS due_at,
      octet_length(job) AS size, ${CRASHES} AS crash_count, ${this.isTransactional(request)} AS needs_slot`;
    const bookmark = this.bookmarks.take(request);
    const unread = bookmark
      ? sources.map(({ range, conditions }) => ({ range, conditions: [...conditions, bookmark] }))
      : sources;
    const due = this.firstRows(unread, columns, limit, sql`FOR UPDATE SKIP LOCKED`);
    // The clock is read once: its arithmetic, for each row, would be a tenth of the claim's cost.
    const now = sql`claimed_at`;
    const rows = await root.select(
      sql`WITH due AS (
          SELECT array_agg(address) AS addresses, array_agg(due_at) AS times, CAST(COUNT(*) AS INTEGER) AS seen,
            MAX(crash_count) = 0 AND SUM(size) <= ${bytes}
              AND (MAX(needs_slot) = 0 OR COUNT(*) <= ${slots}) AS takes_all,
            ${dialect.now()} AS claimed_at
          FROM (${due}) AS first_rows
        ), claimed AS (
          UPDATE ${table} SET ${this.running(request, sql`0`, now)}
          FROM due, unnest(addresses, times) AS taken (address, due_at) WHERE takes_all AND ctid = address
          RETURNING ${this.columns(now)}, due_at
        )
        SELECT claimed.*, seen FROM due LEFT JOIN claimed ON TRUE`,
    );
    const seen = Number(rows[0].seen);
    const claimed = rows[0].id === null ? [] : rows.sort(byDueTime);
    if (seen > 0 && claimed.length === 0) return undefined;
    if (claimed.length === limit) this.bookmarks.leave(request, claimed, !bookmark);
    const isAll = !bookmark && seen < limit && claimed.length === seen;
    return { rows: claimed, end: isAll ? 'noMoreRows' : 'mayHaveMore' };
  }

  /** Only rows that a plain `SELECT` has shown are changed, so no open transaction is waited for. */
  private async claimInSteps(sources: Source[], request: ClaimRequest): Promise<Claim> {
    const limit = request.slots + request.ahead;
    const taken: SourcedCandidate[] = [];
    const rows: Row[] = [];
    for (let passedOver = 0; passedOver < BATCH;) {
      const due = await this.candidates(sources, request, limit - taken.length);
      const inHand = due.filter(({ id }) => request.isInHand(id));
      const others = inHand.length > 0 ? due.filter((row) => !inHand.includes(row)) : due;
      const { chosen, end } = chooseRows(others, taken, request);
      const isAll = due.length < limit - taken.length;
      const claimed = await this.take(chosen, request);

      const missed = [...inHand, ...chosen.filter(({ id }) => !claimed.has(id))];
      for (const row of chosen) {
        if (!claimed.has(row.id)) continue;
        taken.push(row);
        rows.push({ ...claimed.get(row.id), due_at: row.dueAt });
      }
      const isDone = missed.length === 0 || taken.length === limit;
      if (end && isDone) return { rows, end };
      if (!end && (isAll || isDone)) return { rows, end: isAll ? 'noMoreRows' : 'mayHaveMore' };

      // Another app was faster, or has them locked. The rows behind them are worth a try.
      for (const source of new Set(missed.map((row) => row.source))) {
        const ids = idsOf(missed.filter((row) => row.source === source));
        source.conditions.push(sql`id NOT IN (${oneOf(ids)})`);
      }
      passedOver += missed.length;
    }
    return { rows, end: rows.length > 0 ? 'mayHaveMore' : 'noMoreRows' };
  }

  private async candidates(
    sources: Source[],
    request: ClaimRequest,
    limit: number,
  ): Promise<SourcedCandidate[]> {
    const { dialect, root } = this.database;
    const columns = sql`id, seq AS due_seq, available_at AS due_at, ${dialect.byteLength(sql`job`)} AS size,
      ${CRASHES} AS crash_count, ${this.isTransactional(request)} AS needs_slot`;
    const rows = await root.select(this.firstRows(sources, columns, limit, sql``));
    return rows.slice(0, limit).map((row) => ({
      id: textOf(row.id),
      dueAt: Number(row.due_at),
      bytes: Number(row.size),
      crashes: Number(row.crash_count),
      isTransactional: Number(row.needs_slot) === 1,
      source: sources[Number(row.source_number)],
    }));
  }

  /** Gives all the rows that the claim has by now, by their ids. */
  private async take(chosen: Candidate[], request: ClaimRequest): Promise<Map<string, Row>> {
    if (chosen.length === 0) return new Map();
    const { database } = this;
    const { root, table, dialect } = database;
    const set = this.running(request, CRASHES, dialect.now());
    await this.updateUnlocked(idsOf(chosen), set);
    await database.throwIfInTransaction();
    const rows = await root.select(
      sql`SELECT ${this.columns(dialect.now())} FROM ${table} WHERE owner = ${request.owner}`,
    );
    return new Map(rows.map((row) => [textOf(row.id), row]));
  }

  /** An app that has paused in the transaction of a job keeps its row locked, past the lease. */
  private async updateUnlocked(ids: string[], set: Sql): Promise<void> {
    const { database, isDue } = this;
    const { dialect, table } = database;
    if (!this.canSkipLocked) return database.update(ids, set, isDue);
    try {
      await database.change(dialect.updateUnlocked(table, ids, set, isDue));
    } catch (error) {
      if (!dialect.lacksSkipLocked(error)) throw error;
      this.canSkipLocked = false;
      await database.update(ids, set, isDue);
    }
  }

  private firstRows(sources: Source[], columns: Sql, limit: number, lock: Sql): Sql {
    const first = this.database.dialect.limit(limit);
    const selects = sources.map(
      ({ range, conditions }, at) =>
        sql`SELECT ${raw(at)} AS source_number, ${columns} ${range.where(...conditions)} ${first} ${lock}`,
    );
    // A second limit also keeps PostgreSQL's estimate of the cost below that at which it compiles a plan.
    if (selects.length === 1) return sql`SELECT * FROM (${selects[0]}) AS part ${first}`;
    return sql`${unionOf(selects)} ORDER BY due_at, due_seq ${first}`;
  }

  private sourcesOf({ actions, suspects, writer, busyKeys }: ClaimRequest): Source[] {
    const { database } = this;
    const source = (range: Range, names: readonly string[], ...filters: Sql[]): Source => {
      const conditions = [this.isDue, ...filters];
      if (suspects === 'takeNone') conditions.push(sql`${CRASHES} < ${raw(SUSPECT_AFTER)}`);
      if (suspects === 'skipLastTry') conditions.push(sql`${CRASHES} <> ${raw(LAST_TRY_AFTER)}`);
      const keys = busyKeys.filter(({ action }) => names.includes(action)).map(({ key }) => key);
      if (keys.length > 0) conditions.push(sql`COALESCE(debounce_key, '') NOT IN (${oneOf(keys)})`);
      return { range, conditions };
    };

    const names = actions.map(({ name }) => name);
    if (database.tableVersion === 1) {
      const isOwn = writer === undefined ? [] : [isWrittenBy(writer)];
      return [source(rangeOfTable(database), names, database.isOfAction(names), ...isOwn)];
    }
    if (writer === undefined) {
      return names.map((name) => source(rangeOfAction(database, name), [name]));
    }
    return [false, true].map((isDelayed) =>
      source(rangeOfWriter(database, writer, isDelayed), names, database.isOfAction(names)),
    );
  }

  /** The assignments of a claim. MySQL makes them from left to right, so `crashes` reads `owner` first. */
  private running({ actions, lease, owner }: ClaimRequest, crashes: Sql, now: Sql): Sql {
    const { database } = this;
    const { dialect } = database;
    const timeouts = actions.flatMap(({ name, timeout }) =>
      timeout === undefined
        ? []
        : sql`WHEN ${database.isOfAction([name])} THEN ${dialect.integer(Math.ceil(timeout))}`,
    );
    const longer = timeouts.length > 0 ? sql` + CASE ${list(timeouts, ' ')} ELSE 0 END` : sql``;
    const flag = database.tableVersion === 2 ? sql`, is_delayed = 0` : sql``;
    return sql`crashes = ${crashes}, owner = ${owner}, available_at = ${now} + ${lease}${longer}${flag}`;
  }

  private isTransactional({ actions }: ClaimRequest): Sql {
    const names = actions.flatMap(({ name, timeout }) => (timeout === undefined ? [] : name));
    if (names.length === 0) return sql`0`;
    return sql`CASE WHEN ${this.database.isOfAction(names)} THEN 1 ELSE 0 END`;
  }

  private get isDue(): Sql {
    return sql`available_at <= ${this.database.dialect.now()}`;
  }

  private columns(now: Sql): Sql {
    const { database } = this;
    const keyed = database.tableVersion === 2 ? sql`, order_key, skip_failed` : sql``;
    return sql`id, version, ${selectText(database, sql`action`)} AS action_name, debounce_key, schedule,
      job, attempts_made, crashes, seq, ${now} AS read_at${keyed}`;
  }
}

function byDueTime(a: Row, b: Row): number {
  return Number(a.due_at) - Number(b.due_at) || Number(a.seq) - Number(b.seq);
}
