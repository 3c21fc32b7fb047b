import type { JobWorker } from '../jobs/worker/job-worker.js';
import { HooksError } from '../support/errors.js';
import { errorMessage, quoted } from '../support/text.js';
import { textOf, type Row } from './database.js';
import type { DeadOwners } from './dead-owners.js';
import type { Destination, RowOutcome } from './destination.js';
import { BATCH, type Candidate, type OutboxTable } from './outbox-table.js';
import type { OwnRows } from './own-rows.js';
import { fromRow } from './row-format.js';

/** Rows that were in this many crashes run one at a time, so that the next crash has one suspect. */
const SUSPECT_AFTER = 2;
const FAIL_AFTER = 5;

export interface RelayResult {
  readonly sent: readonly string[];
  /** Whether rows of this app, or rows that it could have taken, are left. */
  readonly hasMore: boolean;
}

/** Moves one batch of committed rows to the back end, in the order written. */
export class Relay {
  isClosed = false;
  private suspect: string | undefined;

  constructor(
    private readonly table: OutboxTable,
    private readonly rows: OwnRows,
    private readonly deadOwners: DeadOwners,
    private readonly destination: Destination,
    private readonly worker: JobWorker,
    /** Told when a job that ran in process has ended. */
    private readonly onJobEnd: () => void,
  ) {}

  async sendBatch(includeOthers: boolean): Promise<RelayResult> {
    const { table, destination } = this;
    const full = destination.fullQueues();
    const room = Math.min(BATCH, destination.room());
    const own = await this.ownRows(full, room);
    const mostCrashes = this.suspect === undefined ? undefined : SUSPECT_AFTER - 1;
    const others =
      includeOthers && room > 0
        ? this.deadOwners.filter(await table.available(full, mostCrashes))
        : [];
    const candidates = [...own, ...others.filter(({ id }) => !this.rows.has(id))];
    const chosen = this.choose(candidates, room);

    const read = await table.take([...chosen.values()]);
    if (this.isClosed) return { sent: [], hasMore: true };
    const outcomes = this.dropReplaced(read).map((row) =>
      this.send(row, chosen.get(textOf(row.id))!),
    );
    if (!destination.runsJobs) {
      for (const outcome of await Promise.all(outcomes)) {
        if (outcome.kind === 'keep') throw outcome.error;
      }
    }
    const isCut = own.length >= room && room > 0;
    const hasMore = read.length < candidates.length || isCut || others.length + full.length > 0;
    return { sent: read.map(({ id }) => textOf(id)), hasMore };
  }

  /** Leaves this app's waiting rows to the others. Says whether there were any. */
  async giveBackBatch(): Promise<boolean> {
    const ids = (await this.ownRows([], BATCH)).map(({ id }) => id);
    await this.table.giveBack(ids, 0);
    return ids.length > 0;
  }

  /** Reads on past the rows that are held, running or blocked, until it has `wanted` others. */
  private async ownRows(full: readonly string[], wanted: number): Promise<Candidate[]> {
    const found: Candidate[] = [];
    for (let seq = 0, free = 0; ;) {
      const page = await this.table.own(seq, full);
      for (const row of page.filter(({ id }) => !this.rows.has(id))) {
        found.push(row);
        if (!row.isBlocked) free++;
      }
      if (page.length < BATCH || free >= wanted) return found;
      seq = page.at(-1)!.seq;
    }
  }

  /** A row that has to wait makes the later ones of its debounce key wait too. */
  private choose(candidates: Candidate[], room: number): Map<string, Candidate> {
    const chosen = new Map<string, Candidate>();
    const waitingKeys = new Set<string | undefined>();
    let hasSuspect = this.suspect !== undefined;
    for (const row of candidates.toSorted((a, b) => a.seq - b.seq)) {
      if (chosen.size >= room) break;
      const isSuspect = this.isSuspect(row);
      if (row.isBlocked || waitingKeys.has(row.debounceKey) || (isSuspect && hasSuspect)) {
        if (row.debounceKey) waitingKeys.add(row.debounceKey);
        continue;
      }
      hasSuspect ||= isSuspect;
      chosen.set(row.id, row);
    }
    return chosen;
  }

  /** Of the rows of one debounce key in a batch, the newest replaces the others. */
  private dropReplaced(read: readonly Row[]): Row[] {
    const keyOf = (row: Row): string => textOf(row.debounce_key ?? row.id);
    const newest = new Map(read.map((row) => [keyOf(row), row]));
    return read.filter((row) => {
      if (newest.get(keyOf(row)) === row) return true;
      this.rows.end(textOf(row.id), { kind: 'delete' });
      return false;
    });
  }

  private isSuspect({ crashes }: Candidate): boolean {
    return this.destination.runsJobs && crashes >= SUSPECT_AFTER;
  }

  private async send(row: Row, candidate: Candidate): Promise<RowOutcome> {
    const { id, crashes } = candidate;
    const names = { action: textOf(row.action), hookName: 'unknown', jobId: id };
    let outcome: RowOutcome;
    this.rows.sent.add(id);
    if (this.isSuspect(candidate)) this.suspect = id;
    try {
      const job = fromRow(row);
      names.hookName = job.hookName;
      if (this.suspect === id && crashes >= FAIL_AFTER) throw keepsCrashing(job.action, crashes);
      outcome = await this.destination.send(job, Number(row.attempts_made));
    } catch (error) {
      this.worker.reportUnrun(names, error);
      outcome = { kind: 'fail', reason: errorMessage(error) };
    }
    if (this.suspect === id) this.suspect = undefined;
    this.rows.end(id, outcome);
    if (outcome.kind !== 'keep') this.onJobEnd();
    return outcome;
  }
}

function keepsCrashing(action: string, crashes: number): HooksError {
  return new HooksError(
    'HOOKS_LIMIT',
    `The process has died ${crashes} times during a job of ${quoted(action)}, so it is not run ` +
      'again. Mend the action, then retry the job.',
  );
}
