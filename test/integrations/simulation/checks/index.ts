// The library's promises, held against a history. No check sets an upper limit on a time.
import type { History } from '../history';
import type { Plan } from '../plan';
import { problemsOfOwnRuns } from '../transactions/checks';
import {
  claimedAheadWithCare,
  drained,
  leasesKept,
  quietLog,
  rightlyBlamed,
  withinSlots,
} from './apps';
import { debounced } from './debounce';
import { Facts } from './facts';
import {
  notEarly,
  notLost,
  onlyAfterCommit,
  rightlyFailed,
  rightlyRepeated,
  rolledBack,
} from './jobs';
import { inOrder } from './order';
import { atMostOnce } from './single-effect';

/** These hold at every moment, and so also for a history that was cut short. */
const AT_ALL_TIMES = [onlyAfterCommit, notEarly, rightlyRepeated, atMostOnce, inOrder];
const AT_THE_END = [notLost, rightlyFailed, rightlyBlamed, rolledBack, debounced];
const OF_APPS = [withinSlots, claimedAheadWithCare, leasesKept, drained, quietLog];

/** Gives a sentence for each broken promise. */
export function problemsOf(plan: Plan, history: History): string[] {
  const facts = new Facts(plan, history);
  const ofJobs = (checks: typeof AT_ALL_TIMES) =>
    checks.flatMap((check) => facts.jobs.flatMap((job) => [...check(job, facts)]));
  if (history.isCutShort) return ofJobs(AT_ALL_TIMES);
  return [
    ...ofJobs(AT_ALL_TIMES),
    ...history.problems,
    ...problemsOfOwnRuns(history),
    ...ofJobs(AT_THE_END),
    ...OF_APPS.flatMap((check) => [...check(facts)]),
  ];
}
