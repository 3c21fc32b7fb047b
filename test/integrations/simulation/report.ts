// The text of a failure: what is wrong, how to repeat it, and what led to it.
import type { Claim, History } from './history';
import { CONCURRENCY, nameOf, type Plan } from './plan';
import { outlineFor } from './transactions/outline';

const MOST_PROBLEMS = 10;

export function reportOf(plan: Plan, seed: number, problems: string[], history?: History) {
  const server = process.env.MYSQLD ? `MYSQLD=${process.env.MYSQLD} ` : '';
  const variables = `${server}SIMULATION_SEED=${seed} SIMULATION_SEEDS=1`;
  const transactions = [...plan.saves, ...plan.loneSaves].flatMap((save) =>
    'steps' in save ? [] : [save.transaction],
  );
  return [
    `Seed ${seed} has failed (${nameOf(plan)}):`,
    ...oneOfEachKind(problems)
      .slice(0, MOST_PROBLEMS)
      .map((problem) => {
        const outline = outlineFor(problem, transactions);
        return outline ? `  ${problem}\n    In: ${outline}` : `  ${problem}`;
      }),
    'This repeats its plan. The timing is up to the machine, so it may take several runs:',
    `  ${variables} npm run test:simulation -- -t '${nameOf(plan)}'`,
    ...(history ? timelineOf(history, problems[0]) : []),
  ].join('\n');
}

function oneOfEachKind(problems: string[]) {
  const kindOf = (problem: string) => problem.replaceAll(/\d+/g, '').replaceAll(/run-\/\w+/g, '');
  return problems.filter(
    (one, index) => problems.findIndex((other) => kindOf(other) === kindOf(one)) === index,
  );
}

/** The faults, and all that has happened to the runs which a problem names. */
function timelineOf(history: History, problem: string) {
  const runs = new Set(problem.match(/run-\d+/g));
  const isNamed = (job: string) => runs.has(job.split('/')[0]);
  const events: [number | undefined, string][] = [];
  for (const id of runs) {
    if (!history.runs.has(id)) continue;
    const { life, write, commitFrom, commitBy, verdict } = history.runs.get(id)!;
    events.push([write?.doneAt, `${life.name} writes ${id} (due to run: ${verdict})`]);
    events.push([commitFrom, `${id} may commit`], [commitBy, `the save of ${id} is over`]);
  }
  for (const { job, life, sentAt, crashes } of history.claims) {
    if (isNamed(job)) events.push([sentAt, `${life.name} claims ${job}, with ${crashes} crashes`]);
  }
  for (const { job, life, number, startedAt, endedAt, result } of history.attempts) {
    if (!isNamed(job.name)) continue;
    events.push([startedAt, `${life.name} starts attempt ${number} of ${job.name}`]);
    events.push([endedAt, `${life.name} ends ${job.name}: ${result ?? 'dead'}`]);
  }
  for (const { id, life, at } of history.lostLeases()) {
    const { job } = history.claims.find((claim) => claim.id === id)!;
    if (isNamed(job)) events.push([at, `${life.name} warns of the lost lease of ${job}`]);
  }
  for (const { name, diedAt, shutDownAt } of history.lives) {
    events.push([diedAt, `${name} dies`], [shutDownAt, `${name} shuts down`]);
  }
  for (const { life, from, what } of history.faults) events.push([from, `${life!.name}: ${what}`]);
  for (const { from } of history.retries) events.push([from, 'a retry by hand']);
  return events
    .filter((event): event is [number, string] => Number.isFinite(event[0]))
    .toSorted(([a], [b]) => a - b)
    .map(([at, text]) => `${(at - history.beganAt).toFixed(0).padStart(7)} ms  ${text}`);
}

/** What some simulations have done, so that a run which holds shows that it has not been idle. */
export class Tally {
  private readonly counts = new Map<string, number>();

  get text() {
    return [...this.counts].map(([what, count]) => `${count} ${what}`).join(', ');
  }

  add({ runs, attempts, claims, faults, lives }: History) {
    const placeOf = (claim: Claim, index: number) =>
      index - claims.findIndex(({ sentAt }) => sentAt === claim.sentAt);
    const isOfBackEnd = lives.some(({ service }) => service === 'partner');
    const lists = {
      runs: [...runs.values()],
      'in hooks.transaction': [...runs.values()].filter(({ own }) => own),
      attempts,
      ordered: attempts.filter(({ job }) => job.orderKey !== undefined),
      transactional: attempts.filter(({ effect }) => effect),
      snoozed: attempts.filter(({ result }) => result === 'snoozed'),
      'rows claimed ahead': claims.filter(
        (claim, index) => !isOfBackEnd && placeOf(claim, index) >= CONCURRENCY,
      ),
      reserved: claims.filter(({ isReserved }) => isReserved),
      faults,
      unanswered: faults.filter(({ what }) => /silence|delay/.test(what)),
    };
    for (const [what, { length }] of Object.entries(lists)) {
      this.counts.set(what, (this.counts.get(what) ?? 0) + length);
    }
  }
}
