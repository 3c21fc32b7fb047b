// What is promised for every job.
import type { Attempt } from '../history';
import { PlannedFailure } from '../hooks';
import { ATTEMPTS, BACK_OFF, SNOOZE } from '../plan';
import { isReplaced } from './debounce';
import { CLOCK_SLACK, CRASH_LIMIT, type Facts, type Job } from './facts';

export function* onlyAfterCommit({ name, isDue, attempts, row, run }: Job, _facts: Facts) {
  if (isDue === 'no' && (attempts.length > 0 || row)) {
    yield `${name} ran or has a row, though its save did not count.`;
  } else if (attempts[0]?.startedAt < run.commitFrom) {
    yield `${name} started before its commit.`;
  }
}

export function* notLost(job: Job, facts: Facts) {
  if (job.isDue !== 'yes' || job.row) return;
  // BullMQ keeps a failed job itself.
  const isDone = (one: Attempt) =>
    facts.runsFromTable(job) ? facts.hasCounted(one) : facts.isFinal(one);
  if (!job.attempts.some(isDone) && !isReplaced(job, facts)) {
    yield `${job.name} is lost: it has not succeeded, has no row, and no job could replace it.`;
  }
}

export function* rightlyFailed(job: Job, facts: Facts) {
  const { name, row, attempts, run } = job;
  if (!row || CRASH_LIMIT.test(row.failure)) return;
  const hasUsedAttempts = attempts.some((one) => facts.isFinal(one) && !facts.hasCounted(one));
  const isAsPlanned = hasUsedAttempts && row.failure === new PlannedFailure().message;
  if (!row.isFailed) yield `${name} is still in the table.`;
  else if (!isAsPlanned && !facts.mayHaveFailedAround(job, run.beganAt, Infinity)) {
    yield `${name} has failed with attempts left: ${row.failure}`;
  }
}

export function* notEarly({ name, attempts: [first], run, delay, key }: Job, facts: Facts) {
  if (!first) return;
  const { life } = run;
  const isCutShort = life.shutDownAt || facts.history.drains.some((drain) => drain.life === life);
  const wait = delay ?? (key && !isCutShort ? facts.plan.debounceWait : 0);
  if (first.startedAt < run.beganAt + wait - CLOCK_SLACK) {
    yield `${name} did not wait its ${wait} ms.`;
  }
}

export function* rightlyRepeated(job: Job, facts: Facts) {
  const { name, attempts } = job;
  const runsFromTable = facts.runsFromTable(job);
  let mayStartOver = facts.wasWrittenAgain(job);
  for (const [index, next] of attempts.slice(1).entries()) {
    const last = attempts[index];
    const startsAnew = next.number === 1 && facts.isRetriedByHand(last.startedAt, next.startedAt);
    if (facts.mayHaveFailedAround(job, last.startedAt, next.startedAt)) {
      if (next.number < last.number && !facts.isRetriedByHand(last.startedAt, next.startedAt)) {
        yield `${name} had its attempts reset.`;
      }
    } else if (runsFromTable && last.life === next.life && last.endedAt > next.startedAt) {
      yield `${name} was taken over by the app that was still running it.`;
    } else if (mayStartOver && next.number === 1 && next.startedAt > job.run.write!.doneAt) {
      mayStartOver = false;
    } else if (facts.mayBeForgotten(last, next.startedAt)) {
      if (runsFromTable && next.number < last.number && !startsAnew) {
        yield `${name} had its attempts reset.`;
      }
    } else {
      const problem = problemOfRepeat(last, next, startsAnew);
      if (problem) yield `${name} ${problem}.`;
    }
  }
}

/** For two attempts with no fault between them. */
function problemOfRepeat(last: Attempt, next: Attempt, startsAnew: boolean) {
  const waited = next.startedAt - last.endedAt + CLOCK_SLACK;
  const wrongNumber = `made attempt ${next.number} after attempt ${last.number}`;
  if (last.endedAt > next.startedAt || (last.result !== 'failed' && last.result !== 'snoozed')) {
    return 'ran twice, and no fault explains it';
  }
  if (last.result === 'snoozed') {
    if (next.number !== last.number) return `${wrongNumber}, which had snoozed`;
    return waited < SNOOZE ? 'did not wait for its snooze' : undefined;
  }
  if (last.number >= ATTEMPTS ? !startsAnew : next.number !== last.number + 1) return wrongNumber;
  return next.number > 1 && waited < BACK_OFF ? 'did not wait for its back-off' : undefined;
}

export function* rolledBack({ name, attempts }: Job, facts: Facts) {
  for (const attempt of attempts) {
    const { life, result, rollbacks, startedAt, wasSignalled } = attempt;
    if (life.diedAt) continue;
    if (!facts.hasCounted(attempt)) {
      if (rollbacks !== 1)
        yield `${name} had ${rollbacks} rollbacks for an attempt that ${result}.`;
    } else if (rollbacks > 0 && !wasSignalled) {
      // The answer to its commit may have been lost.
      const isInDoubt = attempt.effect && facts.history.disturbancesOf(life, startedAt).length > 0;
      if (!isInDoubt) yield `${name} had a rollback for an attempt that counted.`;
    }
  }
}
