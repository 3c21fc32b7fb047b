// Several apps on one outbox table, with random saves and faults. `npm run test:simulation` runs
// it for longer. SIMULATION_SEED is the first seed, and SIMULATION_SEEDS is how many each set-up
// gets. `node test/integrations/simulation/break-rules.mjs` shows which broken rules it notices.
import { problemsOf } from './simulation/checks';
import { times } from './simulation/dice';
import { hasServerPool, nameOf, SHORTEST_LEASE, type SetUp } from './simulation/plan';
import { planOf } from './simulation/planner';
import { reportOf, Tally } from './simulation/report';
import { simulate } from './simulation/simulate';
import { setUps } from './support/back-ends';

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1);
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 0);

/** A simulation waits for much of its time, so several run together. */
const AT_ONCE = 3;
const TIME_LIMIT = 300_000;

const SET_UPS = setUps().flatMap(([dialect, backEnd]): SetUp[] => [
  { dialect, connections: 'pool', backEnd },
  { dialect, connections: 'one connection', backEnd },
]);

type Case = { setUp: SetUp; seed: number };

/** Seed 1 has the most faults, 2 a table of version 1, and 3 an upgraded table and no fault. */
function shortRun(): Case[] {
  return SET_UPS.flatMap((setUp, index) => {
    const isMain = hasServerPool(setUp) && setUp.backEnd === 'in process';
    return (isMain ? [0, 1] : [index % 3]).map((offset) => ({ setUp, seed: FIRST_SEED + offset }));
  });
}

function batchesOf(cases: Case[]) {
  return times(Math.ceil(cases.length / AT_ONCE), (at) =>
    cases.slice(at * AT_ONCE, (at + 1) * AT_ONCE),
  );
}

const batches = SEEDS
  ? SET_UPS.flatMap((setUp) =>
      batchesOf(times(SEEDS, (index) => ({ setUp, seed: FIRST_SEED + index }))),
    )
  : batchesOf(shortRun());

function titleOf(batch: Case[]) {
  if (SEEDS) return `${batch.map(({ seed }) => seed).join()} (${nameOf(batch[0].setUp)})`;
  return batch.map(({ setUp, seed }) => `${seed} (${nameOf(setUp)})`).join(', ');
}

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

it.each(batches.map((batch) => [titleOf(batch), batch] as const))(
  'keeps its promises with the seeds %s',
  async (title, batch) => {
    const tally = new Tally();
    const reports = await Promise.all(
      batch.map(({ setUp, seed }) => failureOfSeed(setUp, seed, tally)),
    );
    const failures = reports.filter(Boolean).join('\n\n');
    // Jest says nothing until the whole file has ended, which takes long with many seeds.
    if (SEEDS) process.stderr.write(`${failures || `Seeds ${title} hold: ${tally.text}.`}\n`);
    expect(failures).toBe('');
  },
  TIME_LIMIT,
);
