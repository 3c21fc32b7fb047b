import fc from 'fast-check';
import { action, boot, logOf } from '../support/app';

const NAMES = 'abcdefghij'.split('');
const targets = fc.oneof(
  { weight: 3, arbitrary: fc.constant([]) },
  { weight: 1, arbitrary: fc.uniqueArray(fc.constantFrom(...NAMES), { maxLength: 2 }) },
);
const specs = fc.uniqueArray(
  fc.record({
    name: fc.constantFrom(...NAMES),
    priority: fc.integer({ min: -1, max: 1 }),
    catchAll: fc.boolean(),
    before: targets,
    after: targets,
  }),
  { selector: ({ name }) => name, size: 'max', maxLength: NAMES.length },
);

const precedes = (a, b) => a !== b && (a.before.includes(b.name) || b.after.includes(a.name));

/** The rule as the docs state it, done the slow way. Gives `undefined` for a cycle. */
function model(all) {
  const left = all.toSorted((a, b) => b.priority - a.priority || a.catchAll - b.catchAll);
  const order: string[] = [];
  while (left.length > 0) {
    const next = left.findIndex((spec) => !left.some((other) => precedes(other, spec)));
    if (next < 0) return undefined;
    order.push(left.splice(next, 1)[0].name);
  }
  return order;
}

/** Whether an error spells out a cycle that is really there. */
function showsCycle(error, all) {
  const names = /next: (.*)\. Remove/.exec(error.message)![1].replaceAll('`', '').split(' → ');
  const cycle = names.map((name) => all.find((spec) => spec.name === name));
  return cycle[0] === cycle.at(-1) && cycle.slice(1).every((spec, at) => precedes(cycle[at], spec));
}

it('every constraint holds, or a real cycle is reported', async () => {
  const seen = new Set();
  await fc.assert(
    fc.asyncProperty(specs, async (all) => {
      const providers = all.map(({ name, catchAll, ...options }) =>
        action(name, catchAll ? { ...options, on: [] } : options),
      );
      const outcome = await boot(providers).then(
        ({ hooks }) => logOf(hooks),
        (error) => error.code === 'HOOKS_ORDER_CYCLE' && showsCycle(error, all) && 'cycle',
      );
      expect(outcome).toEqual(model(all) ?? 'cycle');
      seen.add(outcome === 'cycle');
    }),
    { seed: 1, numRuns: 250 },
  );
  expect(seen.size).toBe(2);
});
