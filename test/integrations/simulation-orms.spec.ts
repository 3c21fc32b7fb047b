// The simulation's random transactions, many at once, on each real adapter and with no faults.
// SIMULATION_SEED and SIMULATION_SEEDS work as in simulation.spec.ts.
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { boot, job } from '../support/app';
import { KITS, kits } from './orms/kits';
import type { Kit } from './orms/kits/kit';
import { Dice, times } from './simulation/dice';
import { History } from './simulation/history';
import { HOOKS, providersOfRuns } from './simulation/hooks';
import type { RunStep } from './simulation/plan';
import { problemsOfOwnRuns } from './simulation/transactions/checks';
import { outlineFor } from './simulation/transactions/outline';
import { TransactionPlanner } from './simulation/transactions/plan';
import { OwnTransaction } from './simulation/transactions/play';
import { createDatabase, own } from './support/database';

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1);
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 1);
const TRANSACTIONS = 16;
/** Each may need a second connection, and the smallest pool has five. */
const AT_ONCE = 3;

function plansOf({ name, dialect }: Kit, seed: number) {
  const dice = new Dice(`${name} ${seed}`);
  let runs = 0;
  const run = (): RunStep => ({
    kind: 'run',
    id: `run-${seed * 1000 + ++runs}`,
    jobs: [],
    fails: dice.chance(0.12),
  });
  const planner = new TransactionPlanner(dice, { dialect, hasPool: dialect !== 'sqlite', run });
  return times(TRANSACTIONS, () => planner.any());
}

async function problemsOf(kit: Kit, hasOutbox: boolean, seeds: number[]) {
  const database = await createDatabase(kit.dialect);
  const connection = await (kit.connectPlain ?? kit.connect)(database);
  await own(Promise.resolve({ dispose: () => connection.close() }));
  const history = new History();
  const mailed: string[] = [];
  const mail = job('mail', { on: HOOKS }, ({ id }) => void mailed.push(id));
  const providers = [mail, ...providersOfRuns(history)];
  const adapter = kit.from(connection.client);
  const { app, hooks, reported } = await (hasOutbox
    ? boot(providers, {}, [HooksOutboxModule.forRoot(adapter)])
    : boot(providers, { database: adapter }));

  const stage = {
    hooks,
    history,
    life: { name: kit.name, service: 'shop' as const },
    dialect: kit.dialect,
    options: kit.name.startsWith('Prisma') ? { timeout: 60_000, maxWait: 60_000 } : undefined,
    send: (handle, sql) => connection.send(handle, sql),
    isExcused: () => false,
  };
  const plans = seeds.flatMap((seed) => plansOf(kit, seed));
  const waiting = [...plans];
  const keepPlaying = async () => {
    while (waiting.length > 0) await new OwnTransaction(waiting.shift()!, stage).make();
  };
  await Promise.all(times(AT_ONCE, keepPlaying));
  await hooks.drain();
  await app.close();

  history.orders = new Set(await database.orders());
  const problems = [...history.problems, ...problemsOfOwnRuns(history)];
  for (const [id, run] of history.runs) {
    const { fate } = run.own!;
    // Only a row can follow a savepoint in raw SQL.
    if (fate === 'gone unseen' && !hasOutbox) continue;
    if (run.verdict === 'maybe if saved' && history.orders.has(id)) continue;
    const count = mailed.filter((one) => one === id).length;
    if (count !== Number(fate === 'kept')) problems.push(`${id} (${fate}) had ${count} jobs.`);
  }
  if (mailed.length === 0) problems.push('No job ran at all.');
  return [
    ...problems.slice(0, 3).map((problem) => `${problem}\n  In: ${outlineFor(problem, plans)}`),
    ...reported.map(({ error }) => `Reported: ${error}`),
  ];
}

// The seed's number is the thousands of a run's.
const seeds = times(SEEDS, (index) => FIRST_SEED + index);

const WITH: [string, boolean] = ['with the outbox', true];
const WITHOUT: [string, boolean] = ['without the outbox', false];

describe.each(kits())('%s', (_name, kit) => {
  // The short run gives each kit only one of the two.
  const index = KITS.indexOf(kit);
  it.each(process.env.SIMULATION_SEEDS ? [WITH, WITHOUT] : [index % 4 === 0 ? WITHOUT : WITH])(
    'gives jobs and after-commit actions to what was kept, and rollbacks to all else, %s',
    async (_title, hasOutbox) => {
      expect((await problemsOf(kit, hasOutbox, seeds)).join('\n')).toBe('');
    },
    60_000 + SEEDS * 10_000,
  );
});
