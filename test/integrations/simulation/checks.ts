// The outbox's promises, held against a history. No check sets an upper limit on a time.
import { PlannedFailure } from './actions';
import { LEASE_TOO_SHORT, type Attempt, type History, type Life, type Run } from './history';
import { ATTEMPTS, BACK_OFF, CONCURRENCY, hasServerPool } from './plan';
import type { JobPlan, Plan } from './plan';
import { CANNOT_TAKE_BACK } from './save';

/** Timers and the database's clock round to milliseconds. */
const CLOCK_SLACK = 5;
const MOST_CRASHES = 5;
const CRASH_LIMIT = /has died \d+ times/;

interface Job extends JobPlan {
  run: Run;
  isDue: 'yes' | 'no' | 'maybe';
  attempts: Attempt[];
  row: History['rows'][number] | undefined;
}

/** Gives a sentence for each broken promise. */
export function problemsOf(plan: Plan, history: History): string[] {
  return [...history.problems, ...new Checks(plan, history).all()];
}

/** The promises that hold at every moment, and so also for a history that was cut short. */
export function problemsSoFar(plan: Plan, history: History): string[] {
  return [...new Checks(plan, history).soFar()];
}

class Checks {
  private readonly jobs: Job[];
  private readonly isInProcess: boolean;

  constructor(
    private readonly plan: Plan,
    private readonly history: History,
  ) {
    this.isInProcess = plan.backEnd === 'in process';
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

  *soFar() {
    for (const job of this.jobs) {
      yield* this.onlyAfterCommit(job);
      yield* this.notEarly(job);
      yield* this.rightlyRepeated(job);
    }
  }

  *all() {
    yield* this.soFar();
    for (const job of this.jobs) {
      yield* this.notLost(job);
      yield* this.rightlyFailed(job);
      yield* this.rightlyBlamed(job);
      if (job.key) yield* this.debounced(job);
    }
    yield* this.withinSlots();
    yield* this.leasesKept();
    yield* this.drained();
    yield* this.quietLog();
  }

  private *onlyAfterCommit({ name, isDue, attempts, row, run }: Job) {
    if (isDue === 'no' && (attempts.length > 0 || row)) {
      yield `${name} ran or has a row, though its save did not count.`;
    } else if (attempts[0]?.startedAt < run.commitFrom) {
      yield `${name} started before its commit.`;
    }
  }

  private *notLost(job: Job) {
    if (job.isDue !== 'yes' || job.row) return;
    // BullMQ keeps a failed job itself.
    const isDone = this.isInProcess ? hasSucceeded : isFinal;
    if (job.attempts.some(isDone)) return;
    if (!this.rivalsOf(job).some((rival) => this.mayReplace(rival, job))) {
      yield `${job.name} is lost: it has not succeeded, has no row, and no job could replace it.`;
    }
  }

  private *rightlyFailed({ name, row, attempts }: Job) {
    if (!row || CRASH_LIMIT.test(row.failure)) return;
    const hasUsedAttempts = attempts.some((one) => isFinal(one) && !hasSucceeded(one));
    if (!row.isFailed) yield `${name} is still in the table.`;
    else if (!hasUsedAttempts || row.failure !== new PlannedFailure().message) {
      yield `${name} has failed with attempts left: ${row.failure}`;
    }
  }

  private *notEarly({ name, attempts: [first], run, delay, key }: Job) {
    if (!first) return;
    const { life } = run;
    const isCutShort = life.shutDownAt || this.history.drains.some((drain) => drain.life === life);
    const wait = delay ?? (key && !isCutShort ? this.plan.debounceWait : 0);
    if (first.startedAt < run.beganAt + wait - CLOCK_SLACK) {
      yield `${name} did not wait its ${wait} ms.`;
    }
  }

  private *rightlyRepeated(job: Job) {
    const { name, attempts } = job;
    let mayStartOver = this.wasWrittenAgain(job);
    for (const [index, next] of attempts.slice(1).entries()) {
      const last = attempts[index];
      const isRetriedByHand = this.history.retries.some(
        ({ from, to }) => to > last.startedAt && from < next.startedAt,
      );
      const startsAnew = next.number === 1 && isRetriedByHand;
      if (this.isInProcess && last.life === next.life && last.endedAt > next.startedAt) {
        yield `${name} was taken over by the app that was still running it.`;
      } else if (mayStartOver && next.number === 1 && next.startedAt > job.run.write!.doneAt) {
        mayStartOver = false;
      } else if (this.mayBeForgotten(last, next.startedAt)) {
        if (this.isInProcess && next.number < last.number && !startsAnew) {
          yield `${name} had its attempts reset.`;
        }
      } else if (last.result !== 'failed' || last.endedAt > next.startedAt) {
        yield `${name} ran twice, and no fault explains it.`;
      } else if (last.number >= ATTEMPTS ? !startsAnew : next.number !== last.number + 1) {
        yield `${name} made attempt ${next.number} after attempt ${last.number}.`;
      } else if (next.number > 1 && next.startedAt < last.endedAt + BACK_OFF - CLOCK_SLACK) {
        yield `${name} did not wait for its back-off.`;
      }
    }
  }

  /** A row counts a crash only if an app that had it has died or was disturbed. */
  private *rightlyBlamed(job: Job) {
    const { history } = this;
    const claims = history.claimsOf(job);
    for (const [index, claim] of claims.entries()) {
      const last = claims[index - 1];
      if (claim.crashes <= (last?.crashes ?? 0)) continue;
      const from = last?.sentAt ?? job.run.beganAt;
      const hasDeath = history.lives.some(({ diedAt }) => diedAt! > from && diedAt! < claim.sentAt);
      const isDisturbed = history.disturbancesOf(undefined, from, claim.sentAt).length > 0;
      if (!hasDeath && !isDisturbed && hasServerPool(this.plan)) {
        yield `${job.name} was blamed for a crash, though there was none.`;
      }
    }
    const failsForCrashes = CRASH_LIMIT.test(job.row?.failure ?? '');
    if (failsForCrashes && claims.at(-1)!.crashes < MOST_CRASHES) {
      yield `${job.name} has failed for too few crashes.`;
    }
    const mostKills = MOST_CRASHES * (1 + history.retries.length);
    if (job.killsApp && job.attempts.length > mostKills) yield `${job.name} went on killing apps.`;
  }

  private *debounced(job: Job) {
    const rivals = this.rivalsOf(job);
    for (const rival of rivals) {
      for (const attempt of job.attempts) {
        if (rival.attempts.some((other) => this.overlaps(attempt, other))) {
          yield `${job.name} started while ${rival.name} was running, with no lease lost.`;
        }
        if (isOlder(job, rival) && this.shouldHaveReplaced(rival, job, attempt)) {
          yield `${job.name} is stale: it ran though ${rival.name} should have replaced it.`;
        }
      }
    }
    const isFollowed = [job, ...rivals].some(
      ({ attempts, row }) =>
        CRASH_LIMIT.test(row?.failure ?? '') ||
        attempts.some((one) => one.startedAt > job.run.commitFrom && isFinal(one)),
    );
    if (job.isDue === 'yes' && !isFollowed) yield `No job followed the commit of ${job.name}.`;
  }

  private *withinSlots() {
    const { attempts } = this.history;
    for (const { life, startedAt, job } of this.isInProcess ? attempts : []) {
      const running = attempts.filter(
        (one) => one.life === life && one.startedAt <= startedAt && one.endedAt > startedAt,
      );
      if (running.length > CONCURRENCY) yield `${job.name} started with no slot free.`;
      const suspects = running.filter((one) => this.claimFor(one).crashes >= 2);
      if (suspects.length > 1) yield `${job.name} started with two suspects in its app.`;
    }
  }

  private *leasesKept() {
    const { history } = this;
    for (const { id, life, at } of history.lostLeases()) {
      const claim = history.claims.findLast((one) => one.id === id && one.sentAt < at)!;
      // Without a pool, the app's own transactions can keep a renewal waiting.
      const hasCause = history.disturbancesOf(life, claim.sentAt - this.plan.lease, at).length > 0;
      if (!hasCause && hasServerPool(this.plan)) yield `${claim.job} lost its lease for no reason.`;
      const running = history.attempts.find(
        (one) => one.id === id && one.life === life && one.startedAt < at && one.endedAt > at,
      );
      if (running?.wasSignalled === false)
        yield `${claim.job} lost its lease, and was not aborted.`;
    }
  }

  private *drained() {
    for (const { life, from, to } of this.isInProcess ? this.history.drains : []) {
      const hasGivenUp = this.history.logs.some(({ message }) => /gave up/.test(message));
      if (hasGivenUp || life.diedAt! < to || life.shutDownAt! < to) continue;
      for (const { name, run, isDue, attempts, key, delay, killsApp } of this.jobs) {
        const isOwed = run.life === life && run.commitBy < from && isDue === 'yes';
        if (!isOwed || key || delay || killsApp) continue;
        if (!attempts.some((one) => isFinal(one) && one.endedAt < to)) {
          yield `drain() did not wait for ${name}.`;
        }
      }
    }
  }

  private *quietLog() {
    const expected = [
      /has lost its outbox lease/,
      /has found no transaction/,
      /The statement has failed/,
      /gave up on a transaction/,
      LEASE_TOO_SHORT,
      /is taking .* to serialize/,
      CRASH_LIMIT,
    ];
    const { dialect, givesOnlyRowsOfSelect } = this.plan;
    if (dialect === 'mysql' && givesOnlyRowsOfSelect) expected.push(CANNOT_TAKE_BACK);
    for (const { life, message } of this.history.logs) {
      if (!expected.some((pattern) => pattern.test(message)))
        yield `${life.name} logged: ${message}`;
    }
  }

  /** The other jobs of its debounce key that may have been committed. */
  private rivalsOf(job: Job) {
    if (!job.key) return [];
    return this.jobs.filter((one) => one !== job && one.key === job.key && one.isDue !== 'no');
  }

  /** In Redis, the job that arrives later is the newer one. */
  private mayReplace(rival: Job, job: Job) {
    if (!rival.run.write) return false;
    if (!isOlder(rival, job)) return true;
    const [rivalsLast, first] = [
      this.history.claimsOf(rival).at(-1),
      this.history.claimsOf(job)[0],
    ];
    return !this.isInProcess && (rivalsLast?.sentAt ?? 0) > (first?.sentAt ?? Infinity);
  }

  /** `attempt` has started during `other`. */
  private overlaps(attempt: Attempt, other: Attempt) {
    if (attempt.startedAt < other.startedAt || attempt.startedAt > other.endedAt) return false;
    return !this.isInProcess || !this.hasLostLease(other.id, other.life);
  }

  /** The outbox looks at a key just after a claim. A commit between that and the start is not seen. */
  private shouldHaveReplaced(newer: Job, older: Job, attempt: Attempt) {
    const { history } = this;
    const before = newer.attempts.findLast(({ startedAt }) => startedAt < attempt.startedAt);
    if (!this.isInProcess) {
      if (!before || this.mayBeForgotten(attempt, attempt.startedAt)) return false;
      // Of several claims, the first may be the one that took it to Redis.
      const claims = history.claimsOf(newer);
      const claim = this.mayBeForgotten(before, Infinity) ? claims[0] : claims.at(-1)!;
      return older.run.commitBy < claim.sentAt;
    }
    if (before) return older.run.commitBy < this.claimFor(before).sentAt;
    // The newer one was waiting, unless an app had claimed it and let the lease run out.
    const { sentAt } = this.claimFor(attempt);
    const wasWaiting = sentAt < newer.run.commitFrom + this.plan.lease - CLOCK_SLACK;
    // A third job may have replaced the newer one, and have run, before the older one was committed.
    const haveMet =
      older.run.commitBy < newer.run.commitFrom ||
      history.claimsOf(newer).some((claim) => claim.sentAt > sentAt);
    return newer.isDue === 'yes' && newer.run.commitBy < sentAt && wasWaiting && haveMet;
  }

  /** Whether a fault before `time` may have kept the attempt's outcome out of the table. */
  private mayBeForgotten(attempt: Attempt, time: number) {
    const { history } = this;
    const claims = this.isInProcess ? [this.claimFor(attempt)] : history.claimsOf(attempt.job);
    const hasRunOut = history.claimsOf(attempt.job).some(({ crashes }) => crashes > 0);
    return claims.some(({ id, life, sentAt }) => {
      const hasEndedBadly = life.shutDownAt && history.disturbancesOf(life, sentAt).length > 0;
      const hasEnded = life.diedAt! < time || hasEndedBadly;
      return this.hasLostLease(id, life) || (hasEnded && hasRunOut) || this.diedUnheard(life, time);
    });
  }

  /**
   * On one connection, a row outside any transaction is read back, and written again if it is gone.
   * While the writer is held up, another app has the time to run that row.
   */
  private wasWrittenAgain(job: Job) {
    const { write, life, beganAt } = job.run;
    if (hasServerPool(this.plan) || !write || write.statements < 2) return false;
    const { history } = this;
    return (
      history.claimsOf(job).some((claim) => claim.life !== life && claim.sentAt < write.doneAt) &&
      history.disturbancesOf(life, beganAt, write.doneAt).length > 0
    );
  }

  /** An app may lose a lease, and die before it has said so. */
  private diedUnheard(life: Life, time: number) {
    return (
      life.diedAt! >= time &&
      this.history.disturbancesOf(life, time - this.plan.lease, time).length > 0
    );
  }

  private hasLostLease(id: string, life: Life) {
    return this.history.lostLeases().some((lost) => lost.id === id && lost.life === life);
  }

  /** For a job in process. */
  private claimFor({ job, life, startedAt }: Attempt) {
    const claims = this.history.claimsOf(job);
    return claims.findLast((claim) => claim.life === life && claim.sentAt < startedAt)!;
  }
}

function isDue({ verdict, step }: Run, { orders }: History): Job['isDue'] {
  if (verdict === 'if saved') return orders.has(step.id) ? 'yes' : 'no';
  if (verdict === 'maybe if saved') return orders.has(step.id) ? 'maybe' : 'no';
  return verdict;
}

/** Whether the first is sure to have the lower `seq`. */
function isOlder(first: Job, second: Job) {
  return (first.run.write?.doneAt ?? Infinity) < (second.run.write?.sentAt ?? 0);
}

function hasSucceeded({ result }: Attempt) {
  return result === 'succeeded';
}

function isFinal({ result, number }: Attempt) {
  return result === 'succeeded' || (result === 'failed' && number >= ATTEMPTS);
}
