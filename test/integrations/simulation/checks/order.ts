// What is promised among the jobs of one action and one key of `ordered`.
import type { Attempt } from '../history';
import { ACTIONS } from '../plan';
import { CRASH_LIMIT, isOlder, type Facts, type Job } from './facts';

export function* inOrder(job: Job, facts: Facts) {
  const { action, orderKey } = job;
  if (orderKey === undefined) return;
  const others = facts.jobs.filter(
    (other) => other !== job && other.action === action && other.orderKey === orderKey,
  );
  for (const attempt of job.attempts) {
    const claim = facts.claimFor(attempt);
    for (const other of others) {
      if (other.attempts.some((running) => overlaps(attempt, running, facts))) {
        yield `${job.name} started while ${other.name} was running, with no lease lost.`;
      }
      // The outbox looks at a key just after a claim. A commit between that and the start is not seen.
      if (!isOlder(other, job) || other.isDue === 'no' || facts.wasWrittenAgain(other)) continue;
      const wasCommitted =
        (other.isDue === 'yes' && other.run.commitBy < claim.sentAt) ||
        facts.history.claimsOf(other).some(({ answeredAt }) => answeredAt < claim.sentAt);
      if (wasCommitted && !mayHaveEnded(other, attempt.startedAt, facts)) {
        yield `${job.name} started ahead of ${other.name}, which was written before it.`;
      }
    }
  }
}

/** Whether `attempt` has started during `running`, and no timeout or lost lease excuses that. */
function overlaps(attempt: Attempt, running: Attempt, facts: Facts) {
  if (attempt.startedAt < running.startedAt || attempt.startedAt > running.endedAt) return false;
  return ![running, attempt].some((one) => mayHaveLostRow(one, attempt.startedAt, facts));
}

function mayHaveLostRow(attempt: Attempt, time: number, facts: Facts) {
  const { id, life, job } = attempt;
  if (!ACTIONS[job.action].isTransactional) {
    return facts.hasLostLease(id, life) || facts.diedUnheard(life, time);
  }
  return time > facts.claimFor(attempt).sentAt + facts.plan.timeout;
}

/** Whether it may have stopped holding up its key by then. */
function mayHaveEnded(job: Job, time: number, facts: Facts) {
  const ended = job.attempts.filter(({ endedAt }) => endedAt < time);
  if (ended.some((attempt) => facts.hasCounted(attempt)) || (job.row?.removedAt ?? Infinity) < time)
    return true;
  if (!ACTIONS[job.action].skipFailed) return false;
  return (
    ended.some((attempt) => facts.isFinal(attempt)) || CRASH_LIMIT.test(job.row?.failure ?? '')
  );
}
