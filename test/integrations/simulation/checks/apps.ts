// What is promised of an app: its slots, its leases, its `drain()` and its log.
import { LEASE_TOO_SHORT } from '../history';
import { ACTIONS, CONCURRENCY, hasServerPool } from '../plan';
import { CANNOT_TAKE_BACK } from '../save';
import { CRASH_LIMIT, type Facts, type Job } from './facts';

const SUSPECT_AFTER = 2;
const MOST_CRASHES = 5;

const TIMEOUT = /did not finish `\w+` within/;
const AFTER_DISTURBANCES = new RegExp(
  `has waited \\d+ ms for (its|the) database|was still going when the work|${TIMEOUT.source}`,
);

/** A row counts a crash only if an app that had it has died or was disturbed. */
export function* rightlyBlamed(job: Job, { history, plan }: Facts) {
  const claims = history.claimsOf(job);
  for (const [index, claim] of claims.entries()) {
    const last = claims[index - 1];
    if (claim.crashes <= (last?.crashes ?? 0)) continue;
    const from = last?.sentAt ?? job.run.beganAt;
    const hasDeath = history.lives.some(({ diedAt }) => diedAt! > from && diedAt! < claim.sentAt);
    const isDisturbed = history.disturbancesOf(undefined, from, claim.sentAt).length > 0;
    if (!hasDeath && !isDisturbed && hasServerPool(plan)) {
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

export function* withinSlots(facts: Facts) {
  const attempts = facts.history.attempts.filter(({ job }) => facts.runsFromTable(job));
  for (const { life, startedAt, job } of attempts) {
    const running = attempts.filter((one) => {
      // An action may go on after its timeout, without a slot.
      const isGivenUp = one.effect && one.wasSignalled !== false;
      return (
        one.life === life && one.startedAt <= startedAt && one.endedAt > startedAt && !isGivenUp
      );
    });
    if (running.length > CONCURRENCY) yield `${job.name} started with no slot free.`;
    const crashes = running.map((one) => facts.claimFor(one).crashes);
    if (crashes.filter((count) => count >= SUSPECT_AFTER).length > 1) {
      yield `${job.name} started with two suspects in its app.`;
    }
    if (crashes.includes(MOST_CRASHES - 1) && running.length > 1) {
      yield `${job.name} started, and a suspect's last try was not alone.`;
    }
  }
}

/** Only a row whose job is quick to repeat may be claimed ahead. */
export function* claimedAheadWithCare(facts: Facts) {
  const { claims } = facts.history;
  const needsSlot = claims.filter(({ job, crashes }) => {
    const action = job.split('/')[1];
    return facts.runsFromTable({ action }) && (crashes > 0 || ACTIONS[action].isTransactional);
  });
  for (const { job, life, sentAt } of needsSlot) {
    const together = needsSlot.filter((one) => one.life === life && one.sentAt === sentAt);
    if (together.length > CONCURRENCY) yield `${job} was claimed ahead.`;
  }
}

export function* leasesKept({ history, plan }: Facts) {
  for (const { id, life, at } of history.lostLeases()) {
    const claim = history.claims.findLast(
      (one) => one.id === id && one.life === life && one.sentAt < at,
    )!;
    // Without a pool, the app's own transactions can keep a renewal waiting.
    const hasCause = history.disturbancesOf(life, claim.sentAt - plan.lease, at).length > 0;
    if (!hasCause && hasServerPool(plan)) yield `${claim.job} lost its lease for no reason.`;
    const running = history.attempts.find(
      (one) => one.id === id && one.life === life && one.startedAt < at && one.endedAt > at,
    );
    if (running?.wasSignalled === false) yield `${claim.job} lost its lease, and was not aborted.`;
  }
}

export function* drained(facts: Facts) {
  const { history, plan } = facts;
  for (const { life, from, to } of plan.backEnd === 'in process' ? history.drains : []) {
    const hasGivenUp = history.logs.some(({ message }) => /gave up/.test(message));
    if (hasGivenUp || life.diedAt! < to || life.shutDownAt! < to) continue;
    for (const job of facts.jobs) {
      const { name, run, isDue, attempts } = job;
      const isOwed = run.life === life && run.commitBy < from && isDue === 'yes';
      if (!isOwed || job.key || mayWaitInTable(job, facts)) continue;
      if (!attempts.some((one) => facts.isFinal(one) && one.endedAt < to)) {
        yield `drain() did not wait for ${name}.`;
      }
    }
  }
}

/** Whether it may be a job that `drain()` does not wait for, or be behind one. */
function mayWaitInTable(job: Job, facts: Facts) {
  const isOfKey = (one: Job) => one.action === job.action && one.orderKey === job.orderKey;
  const line = ACTIONS[job.action].isOrdered ? facts.jobs.filter(isOfKey) : [job];
  return line.some(
    (one) =>
      one.isDue !== 'no' &&
      (one.delay ||
        one.snoozes ||
        one.killsApp ||
        one.run.life !== job.run.life ||
        (one !== job && one.failures > 0) ||
        facts.mayHaveFailedAround(one, one.run.beganAt, Infinity)),
  );
}

export function* quietLog({ history, plan }: Facts) {
  const expected = [
    /has lost its outbox lease/,
    /has found no transaction/,
    /has failed without a savepoint/,
    /The statement has failed/,
    /gave up on a transaction/,
    LEASE_TOO_SHORT,
    /is taking .* to serialize/,
    CRASH_LIMIT,
  ];
  if (plan.dialect === 'mysql' && plan.givesOnlyRowsOfSelect) expected.push(CANNOT_TAKE_BACK);
  if (plan.table === 'version 1') expected.push(/outboxUpgrade/);
  for (const { life, at, message } of history.logs) {
    const isExcused =
      AFTER_DISTURBANCES.test(message) && history.disturbancesOf(undefined, 0, at).length > 0;
    const isPlanned =
      TIMEOUT.test(message) &&
      (!hasServerPool(plan) || history.attempts.some(({ job }) => job.duration > plan.timeout));
    if (isExcused || isPlanned) continue;
    if (!expected.some((pattern) => pattern.test(message))) yield `${life.name} logged: ${message}`;
  }
}
