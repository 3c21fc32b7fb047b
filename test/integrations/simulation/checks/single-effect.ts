// What a transactional job writes happens once. `notLost` sees to it that it does happen.
import { ACTIONS } from '../plan';
import type { Facts, Job } from './facts';

export function* atMostOnce(job: Job, facts: Facts) {
  const { name, action, attempts, row } = job;
  if (!ACTIONS[action].isTransactional) return;
  const counted = attempts.filter((attempt) => facts.hasCounted(attempt));
  if (counted.length > 1) yield `${name} has had its effect ${counted.length} times.`;
  else if (counted.length > 0 && row) yield `${name} has had its effect, and still has its row.`;
  for (const { result, wasSignalled } of counted) {
    // An app that dies in the action never says how that has ended.
    if (result !== 'succeeded') yield `${name} has kept the effect of an attempt that ${result}.`;
    else if (wasSignalled && job.duration > facts.plan.timeout) {
      yield `${name} has kept the effect of an attempt that outlasted its timeout.`;
    }
  }
}
