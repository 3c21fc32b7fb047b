// What has happened in one simulation. All times are those of `performance.now()`.
import type { JobPlan, RunStep, Service } from './plan';

export const LEASE_TOO_SHORT = /claiming them takes more than half of `lease`/;

export function now() {
  return performance.now();
}

/** One app, from its boot to its end. */
export interface Life {
  name: string;
  service: Service;
  diedAt?: number;
  shutDownAt?: number;
}

export interface Run {
  step: RunStep;
  life: Life;
  beganAt: number;
  /** Whether its jobs are due to run. With `if saved`, the table `orders` tells. */
  verdict: 'yes' | 'no' | 'maybe' | 'if saved' | 'maybe if saved';
  /** From the first statement that was to write its rows to the end of the last one. */
  write?: { sentAt: number; doneAt: number; statements: number; position: number };
  /** The commit was no earlier than this. */
  commitFrom: number;
  /** The commit was no later than this. */
  commitBy: number;
  own?: OwnRun;
}

/** What else is known of a run inside `hooks.transaction`. */
export interface OwnRun {
  /**
   * `undone` is by a transaction or a savepoint of the library, and `gone unseen` by one in raw SQL.
   * A run that is `taken back` has failed, by itself or with its unit, so its order may stay.
   */
  fate: 'open' | 'kept' | 'undone' | 'gone unseen' | 'taken back' | 'in doubt';
  /** The work of its inline action. */
  inline(transaction: any): Promise<unknown>;
  hasBegun?: boolean;
  /** It has saved after the database had ended its transaction. */
  mayCommitAlone?: boolean;
  rollbacks: number;
  afterCommits: number;
  /** Its transaction's call has resolved before its after-commit action. */
  isToldLate?: boolean;
}

/** A row that the database has given to an app. */
export interface Claim {
  /** Whether its row was inserted as claimed. Then it was sent with that `INSERT`. */
  isReserved: boolean;
  job: string;
  id: string;
  life: Life;
  sentAt: number;
  answeredAt: number;
  crashes: number;
}

export interface Attempt {
  job: JobPlan;
  id: string;
  life: Life;
  number: number;
  startedAt: number;
  endedAt: number;
  /** Absent while it runs, and if its app has died first. */
  result?: 'succeeded' | 'failed' | 'snoozed' | 'aborted';
  wasSignalled?: boolean;
  rollbacks: number;
  /** For a transactional job, the run that saves this attempt's order. */
  effect?: Run;
}

/** A fault, or a time in which the machine was slow. Without `life`, it concerns every app. */
export interface Disturbance {
  what: string;
  life?: Life;
  from: number;
  to: number;
}

export class History {
  readonly beganAt = now();
  readonly lives: Life[] = [];
  readonly runs = new Map<string, Run>();
  readonly claims: Claim[] = [];
  readonly attempts: Attempt[] = [];
  readonly faults: Disturbance[] = [];
  readonly slowTimes: Disturbance[] = [];
  readonly logs: { life: Life; at: number; message: string }[] = [];
  readonly retries: { from: number; to: number }[] = [];
  readonly drains: { life: Life; from: number; to: number }[] = [];
  /** What was seen to be wrong at once. */
  readonly problems: string[] = [];

  /** Set if the machine was too slow for the lease, so that the jobs could not be waited for. */
  isCutShort = false;

  /** What the database holds at the end. */
  orders = new Set<string>();
  /** With the failed rows that were removed by hand, no earlier than `removedAt`, to free their keys. */
  rows: { job: string; isFailed: boolean; failure: string; removedAt?: number }[] = [];

  addRun(step: RunStep, life: Life) {
    const beganAt = now();
    const run: Run = {
      step,
      life,
      beganAt,
      verdict: 'no',
      commitFrom: beganAt,
      commitBy: Infinity,
    };
    this.runs.set(step.id, run);
    return run;
  }

  addOwnRun(step: RunStep, life: Life, inline: OwnRun['inline']) {
    const run = this.addRun(step, life);
    run.own = { fate: 'open', inline, rollbacks: 0, afterCommits: 0 };
    return run;
  }

  attemptsOf(job: JobPlan) {
    return this.attempts.filter((attempt) => attempt.job.name === job.name);
  }

  claimsOf(job: JobPlan) {
    return this.claims.filter((claim) => claim.job === job.name);
  }

  /** The warnings of a lost lease, each with the id of its job. */
  lostLeases() {
    return this.logs.flatMap((log) => {
      const id = /\(job ([\w-]+)\) has lost its outbox lease/.exec(log.message)?.[1];
      return id ? [{ ...log, id }] : [];
    });
  }

  /** The disturbances of an app that touch this span of time. */
  disturbancesOf(life: Life | undefined, from = 0, to = Infinity) {
    return [...this.faults, ...this.slowTimes].filter((one) => {
      const isOfApp = !life || !one.life || one.life === life;
      return isOfApp && one.to >= from && one.from <= to;
    });
  }
}

/** The plan's name for the job in a row. */
export function jobOfRow({ job }: { job: string }) {
  return `${runsIn(job)[0]}/${JSON.parse(job).action}`;
}

export function runsIn(text: string) {
  return [...new Set(text.match(/run-\d+/g))];
}
