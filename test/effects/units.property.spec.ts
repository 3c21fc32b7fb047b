import fc from 'fast-check';
import { sqlite } from '../outbox/sqlite';
import { action, boot, job } from '../support/app';
import { raise, turn } from '../support/async';

/** A unit or a run, what happens inside it, whether it then fails, and whether its parent catches that. */
const { node } = fc.letrec((tie) => ({
  node: fc.record({
    kind: fc.constantFrom('run', 'run', 'savepoint', 'independent'),
    inside: fc.oneof({ maxDepth: 4 }, fc.constant([]), fc.array(tie('node'), { maxLength: 3 })),
    fails: fc.nat(3).map((draw) => draw === 0),
    isCaught: fc.boolean(),
  }),
})) as any;

/** Gives whether the node succeeds. `unit` collects the runs that wait for the enclosing unit. */
function model({ kind, inside, fails }, id: string, unit: string[] | undefined, log) {
  const own = kind === 'run' ? [id] : [];
  const isFine =
    inside.every(
      (child, at) =>
        model(child, `${id}.${at}`, kind === 'run' ? unit : own, log) || child.isCaught,
    ) && !fails;
  const byStart = (a, b) => (a < b ? -1 : 1);
  if (!isFine) log.undone.push(...own.toSorted(byStart).toReversed());
  else (kind !== 'independent' && unit ? unit : log.jobs).push(...own);
  return isFine;
}

class Save {
  constructor(readonly id: string) {}
}

it.each(['directly', 'through the outbox'])(
  'random trees of units and runs hand off %s and roll back as the model does',
  async (way) => {
    let log;
    const { hooks } = await boot(
      [
        action('hold', { on: [Save] }, ({ id }, { onRollback }) =>
          onRollback(() => turn().then(() => log.undone.push(id))),
        ),
        job('mail', { on: [Save] }, ({ id }) => void log.jobs.push(id)),
      ],
      {},
      way === 'directly' ? [] : [sqlite().outbox()],
    );
    const play = ({ kind, inside, fails }, id) => {
      const work = async () => {
        for (const [at, child] of inside.entries()) {
          await play(child, `${id}.${at}`).catch((error) => child.isCaught || raise(error));
        }
        if (fails) raise(id);
      };
      return kind === 'run'
        ? hooks.runAround(new Save(id), work)
        : hooks.unitOfWork(work, { independent: kind === 'independent' });
    };
    // The relay keeps the order in which rows were written, which differs once units are independent.
    const arranged = ({ jobs, undone }) => [way === 'directly' ? jobs : jobs.toSorted(), undone];
    await fc.assert(
      fc.asyncProperty(node, async (tree: any) => {
        const expected = { jobs: [], undone: [] };
        log = { jobs: [], undone: [] };
        const [{ status }] = await Promise.allSettled([play(tree, '0')]);
        await hooks.drain();
        expect(status === 'fulfilled').toBe(model(tree, '0', undefined, expected));
        expect(arranged(log)).toEqual(arranged(expected));
      }),
      { seed: 1, numRuns: 400 },
    );
  },
);
