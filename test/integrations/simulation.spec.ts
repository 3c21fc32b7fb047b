// Several apps on one outbox table, with random saves and faults. `npm run test:simulation` runs
// it for longer. SIMULATION_SEED is the first seed, and SIMULATION_SEEDS is how many each set-up
// gets. `node test/integrations/simulation/break-rules.mjs` shows which broken rules it notices.
import { problemsOf } from './simulation/checks';
import { nameOf, planOf, SHORTEST_LEASE, type SetUp } from './simulation/plan';
import { reportOf, Tally } from './simulation/report';
import { simulate } from './simulation/simulate';
import { setUps } from './support/back-ends';

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1);
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 3);

/** A simulation waits for much of its time, so several run together. */
const AT_ONCE = 3;
const TIME_LIMIT = 300_000;

const SET_UPS = setUps().flatMap(([dialect, backEnd]): SetUp[] => [
  { dialect, connections: 'pool', backEnd },
  { dialect, connections: 'one connection', backEnd },
]);

const seeds = Array.from({ length: SEEDS }, (_, index) => FIRST_SEED + index);
const batches: number[][] = [];
while (seeds.length > 0) batches.push(seeds.splice(0, AT_ONCE));

/** Gives the report of a seed that fails. `tally` gets what it has done. */
async function failureOfSeed(
  setUp: SetUp,
  seed: number,
  tally: Tally,
  lease = SHORTEST_LEASE,
): Promise<string> {
  const plan = planOf(setUp, seed, lease);
  try {
    const history = await simulate(plan);
    const problems = problemsOf(plan, history);
    if (history.isCutShort && problems.length === 0) {
      // As the outbox's warning advises.
      return await failureOfSeed(setUp, seed, tally, 2 * lease);
    }
    tally.add(history);
    if (history.attempts.length === 0) problems.push('No job ran at all.');
    return problems.length > 0 ? reportOf(plan, seed, problems, history) : '';
  } catch (error: any) {
    return reportOf(plan, seed, [error.stack]);
  }
}

describe.each(SET_UPS.map((setUp) => [nameOf(setUp), setUp] as const))('%s', (_name, setUp) => {
  it.each(batches.map((batch) => [batch]))(
    'keeps its promises with the seeds %j',
    async (batch) => {
      const tally = new Tally();
      const failures = await Promise.all(batch.map((seed) => failureOfSeed(setUp, seed, tally)));
      // Jest says nothing until the whole file has ended, which takes long with many seeds.
      if (process.env.SIMULATION_SEEDS) {
        const news =
          failures.filter(Boolean).join('\n') ||
          `Seeds ${batch.join()} hold (${nameOf(setUp)}): ${tally.text}.`;
        process.stderr.write(`${news}\n`);
      }
      expect(failures.filter(Boolean).join('\n\n')).toBe('');
    },
    TIME_LIMIT,
  );
});
