// What follows from a history, for all the checks.
import type { Attempt, History, Life, Run } from '../history';
import { ACTIONS, ATTEMPTS, hasServerPool, staysInTable, type JobPlan, type Plan } from '../plan';

/** Timers and the database's clock round to milliseconds. */
export const CLOCK_SLACK = 5;
export const CRASH_LIMIT = /has died \d+ times/;

export interface Job extends JobPlan {
  run: Run;
  isDue: 'yes' | 'no' | 'maybe';
  attempts: Attempt[];
  row: History['rows'][number] | undefined;
}

export class Facts {
  readonly jobs: Job[];

  constructor(
    readonly plan: Plan,
    readonly history: History,
  ) {
    this.jobs = [...history.runs.values()].flatMap((run) =>
      run.step.jobs.map((job) => ({
        ...job,
        run,
        isDue: isDue(run, history),
        attempts: history.attemptsOf(job),
        row: history.rows.find((row) => row.job === job.name),
      })),
    );
  }

  /** Whether the app that claims its row runs it, and not a worker of BullMQ. */
  runsFromTable({ action }: { action: string }) {
    return this.plan.backEnd === 'in process' || staysInTable(action);
  }

  /** Whether the attempt has done the job. For a transactional one, only the database can tell. */
  hasCounted({ effect, result }: Attempt) {
    return effect ? this.history.orders.has(effect.step.id) : result === 'succeeded';
  }

  /** Whether no further attempt is owed. */
  isFinal(attempt: Attempt) {
    return this.hasCounted(attempt) || (attempt.result === 'failed' && attempt.number >= ATTEMPTS);
  }

  /** Whether a fault before `time` may have kept the attempt's outcome out of the table. */
  mayBeForgotten(attempt: Attempt, time: number) {
    const { history } = this;
    const all = history.claimsOf(attempt.job);
    const claims = this.runsFromTable(attempt.job) ? [this.claimFor(attempt)] : all;
    const hasRunOut = all.some(({ crashes }) => crashes > 0);
    return claims.some(({ id, life, sentAt }) => {
      const hasEndedBadly = life.shutDownAt && history.disturbancesOf(life, sentAt).length > 0;
      const hasEnded = life.diedAt! < time || hasEndedBadly;
      return this.hasLostLease(id, life) || (hasEnded && hasRunOut) || this.diedUnheard(life, time);
    });
  }

  /**
   * Whether a job's transaction may have failed without its action: for a fault, a conflict or its
   * timeout. Such an attempt may count, even if the action was never called.
   */
  mayHaveFailedAround(job: Job, from: number, to: number) {
    const { plan, history } = this;
    if (!ACTIONS[job.action].isTransactional) return false;
    const mayConflict = !hasServerPool(plan) || plan.isolation !== 'read committed';
    const isDisturbed = history.disturbancesOf(undefined, from, to).length > 0;
    return mayConflict || isDisturbed || job.duration > plan.timeout;
  }

  isRetriedByHand(from: number, to: number) {
    return this.history.retries.some((retry) => retry.to > from && retry.from < to);
  }

  /**
   * On one connection, a row outside any transaction is read back, and written again if it is gone.
   * While the writer is held up, another app has the time to run that row.
   */
  wasWrittenAgain(job: Job) {
    const { write, life, beganAt } = job.run;
    if (hasServerPool(this.plan) || !write || write.statements < 2) return false;
    const { history } = this;
    return (
      history.claimsOf(job).some((claim) => claim.life !== life && claim.sentAt < write.doneAt) &&
      history.disturbancesOf(life, beganAt, write.doneAt).length > 0
    );
  }

  hasLostLease(id: string, life: Life) {
    return this.history.lostLeases().some((lost) => lost.id === id && lost.life === life);
  }

  /** For a job that runs from the table. */
  claimFor({ job, life, startedAt }: Attempt) {
    const claims = this.history.claimsOf(job);
    return claims.findLast((claim) => claim.life === life && claim.sentAt < startedAt)!;
  }

  /** An app may lose a lease, and die before it has said so. */
  diedUnheard(life: Life, time: number) {
    return (
      life.diedAt! >= time &&
      this.history.disturbancesOf(life, time - this.plan.lease, time).length > 0
    );
  }
}

function isDue({ verdict, step }: Run, { orders }: History): Job['isDue'] {
  if (verdict === 'if saved') return orders.has(step.id) ? 'yes' : 'no';
  if (verdict === 'maybe if saved') return orders.has(step.id) ? 'maybe' : 'no';
  return verdict;
}

/** Whether the first is sure to have the lower `seq`. */
export function isOlder({ run: { write: first } }: Job, { run: { write: second } }: Job) {
  if (!first || !second) return false;
  return first.sentAt === second.sentAt
    ? first.position < second.position
    : first.doneAt < second.sentAt;
}
