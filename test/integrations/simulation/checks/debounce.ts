// What is promised among the jobs of one key of `debounce`.
import type { Attempt } from '../history';
import { CLOCK_SLACK, CRASH_LIMIT, isOlder, type Facts, type Job } from './facts';

export function* debounced(job: Job, facts: Facts) {
  if (!job.key) return;
  const rivals = rivalsOf(job, facts);
  for (const rival of rivals) {
    for (const attempt of job.attempts) {
      if (rival.attempts.some((other) => overlaps(attempt, other, facts))) {
        yield `${job.name} started while ${rival.name} was running, with no lease lost.`;
      }
      if (isOlder(job, rival) && shouldHaveReplaced(rival, job, attempt, facts)) {
        yield `${job.name} is stale: it ran though ${rival.name} should have replaced it.`;
      }
    }
  }
  const isFollowed = [job, ...rivals].some(
    ({ attempts, row }) =>
      CRASH_LIMIT.test(row?.failure ?? '') ||
      attempts.some((one) => one.startedAt > job.run.commitFrom && facts.isFinal(one)),
  );
  if (job.isDue === 'yes' && !isFollowed) yield `No job followed the commit of ${job.name}.`;
}

/** Whether another job may have replaced it. In Redis, the job that arrives later is the newer one. */
export function isReplaced(job: Job, facts: Facts) {
  const { history } = facts;
  return rivalsOf(job, facts).some((rival) => {
    if (!rival.run.write) return false;
    if (!isOlder(rival, job)) return true;
    const [rivalsLast, first] = [history.claimsOf(rival).at(-1), history.claimsOf(job)[0]];
    return !facts.runsFromTable(job) && (rivalsLast?.sentAt ?? 0) > (first?.sentAt ?? Infinity);
  });
}

/** The other jobs of its key that may have been committed. */
function rivalsOf(job: Job, { jobs }: Facts) {
  if (!job.key) return [];
  return jobs.filter((one) => one !== job && one.key === job.key && one.isDue !== 'no');
}

/** `attempt` has started during `other`. */
function overlaps(attempt: Attempt, other: Attempt, facts: Facts) {
  if (attempt.startedAt < other.startedAt || attempt.startedAt > other.endedAt) return false;
  return !facts.runsFromTable(other.job) || !facts.hasLostLease(other.id, other.life);
}

/** The outbox looks at a key just after a claim. A commit between that and the start is not seen. */
function shouldHaveReplaced(newer: Job, older: Job, attempt: Attempt, facts: Facts) {
  const { history, plan } = facts;
  const before = newer.attempts.findLast(({ startedAt }) => startedAt < attempt.startedAt);
  if (!facts.runsFromTable(older)) {
    if (!before || facts.mayBeForgotten(attempt, attempt.startedAt)) return false;
    // Of several claims, the first may be the one that took it to Redis.
    const claims = history.claimsOf(newer);
    const claim = facts.mayBeForgotten(before, Infinity) ? claims[0] : claims.at(-1)!;
    return older.run.commitBy < claim.sentAt;
  }
  if (before) return older.run.commitBy < facts.claimFor(before).sentAt;
  // The newer one was waiting, unless an app had claimed it and let the lease run out.
  const { sentAt } = facts.claimFor(attempt);
  const wasWaiting = sentAt < newer.run.commitFrom + plan.lease - CLOCK_SLACK;
  // A third job may have replaced the newer one, and have run, before the older one was committed.
  const haveMet =
    older.run.commitBy < newer.run.commitFrom ||
    history.claimsOf(newer).some((claim) => claim.sentAt > sentAt);
  return newer.isDue === 'yes' && newer.run.commitBy < sentAt && wasWaiting && haveMet;
}
