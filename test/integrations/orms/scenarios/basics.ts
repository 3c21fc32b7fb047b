import { failureOf, gate, raise } from '../../../support/async';
import { ids } from '../../support/shop';
import type { Scenario } from './stage';

const declined = new Error('declined');

export const BASICS: Scenario[] = [
  {
    name: 'commits the work and what its actions write, and gives its result',
    async play({ hooks, insert, run, inAction, expectOutcome }) {
      const result = await hooks.transaction(async () => {
        await inAction(({ transaction }) => insert(transaction, 'a'));
        await run('a');
        return 42;
      });
      expect(result).toBe(42);
      await expectOutcome(['a']);
    },
  },
  {
    name: 'rolls both back',
    async play({ hooks, place, insert, inAction, expectOutcome }) {
      const saving = hooks.transaction(async (tx) => {
        await place(tx, 'a');
        await inAction(({ transaction }) => insert(transaction, 'audit'));
        throw declined;
      });
      expect(await failureOf(saving)).toBe(declined);
      await expectOutcome([], ['a']);
    },
  },
  {
    name: 'knows each handle of its transaction',
    isFor: ({ host, kit }) => !(host && kit.name.startsWith('Kysely')),
    async play({ hooks, orm, insert, run, expectOutcome }) {
      const placed: string[] = [];
      const saving = hooks.transaction(async (tx) => {
        const others = orm.otherHandles?.(tx) ?? [];
        for (const [at, handle] of [tx, ...others].entries()) {
          await insert(tx, `${at}`).then(() => run(`${at}`, handle));
          placed.push(`${at}`);
        }
        throw declined;
      });
      expect(await failureOf(saving)).toBe(declined);
      await expectOutcome([], placed);
    },
  },
  {
    name: 'is the ambient transaction, also in a savepoint',
    isFor: ({ host, orm }) => host || orm.ambient,
    async play({ hooks, host, orm, place, expectOutcome }) {
      const placeAmbient = (id: string) => place(host?.tx ?? orm.client, id);
      await failureOf(hooks.transaction(() => placeAmbient('a').then(() => raise(declined))));
      await hooks.transaction(async () => {
        await failureOf(hooks.transaction(() => placeAmbient('b').then(() => raise(declined))));
        await hooks.transaction(async (tx) => expect(host?.tx ?? tx).toBe(tx));
        await placeAmbient('c');
      });
      await expectOutcome(['c'], ['a', 'b']);
    },
  },
  {
    name: 'serves overlapping requests',
    async play({ hooks, place, expectOutcome }) {
      const [kept, undone] = [ids('kept', 4), ids('undone', 4)];
      await Promise.all(
        kept.flatMap((id, at) => [
          hooks.transaction((tx) => place(tx, id)),
          failureOf(hooks.transaction((tx) => place(tx, undone[at]).then(() => raise(declined)))),
        ]),
      );
      await expectOutcome(kept, undone);
    },
  },
  {
    name: 'keeps an independent transaction, or refuses it on SQLite',
    async play({ hooks, kit, place, expectOutcome }) {
      const error = await failureOf(
        hooks.transaction(async (tx) => {
          await place(tx, 'outer');
          await hooks.transaction((own) => place(own, 'own'), { independent: true });
          await place(tx, 'later');
          throw declined;
        }),
      );
      if (kit.dialect === 'sqlite') {
        expect(error.message).toContain('independent');
        return expectOutcome([], ['outer']);
      }
      expect(error).toBe(declined);
      await expectOutcome(['own'], ['outer', 'later']);
    },
  },
  {
    name: 'fails for a run that is not awaited, whose statements then reach nothing',
    async play({ hooks, insert, place, inAction, expectOutcome }) {
      const [started, ended, stopped] = [gate(), gate(), gate()];
      const keepWriting = async ({ transaction }) => {
        started.open();
        // Also while the transaction is being ended.
        const tryToInsert = (id) => insert(transaction, id).then(Boolean, () => 'refused');
        for (const id of ids('during', 8)) await tryToInsert(id);
        await ended;
        stopped.open(await tryToInsert('after'));
      };
      const error = await failureOf(
        hooks.transaction(async (tx) => {
          await place(tx, 'a');
          inAction(keepWriting).catch(() => {});
          await started;
        }),
      );
      await hooks.transaction(async (tx) => {
        ended.open();
        await stopped;
        await place(tx, 'next');
      });
      expect([error.code, await stopped]).toEqual(['HOOKS_ABANDONED', 'refused']);
      await expectOutcome(['next'], ['a']);
    },
  },
  {
    name: 'refuses a run with a handle whose transaction has ended',
    // The handle of pg is the connection itself.
    isFor: ({ hasOutbox, kit }) => hasOutbox && kit.name !== 'pg',
    async play({ hooks, run, place, expectOutcome }) {
      const [stale] = await hooks.transaction(async (tx) => [tx]);
      const [begun, refused] = [gate(), gate()];
      const other = hooks.transaction(async (tx) => {
        begun.open();
        await refused;
        await place(tx, 'other');
      });
      await begun;
      const error = await failureOf(hooks.unitOfWork(() => run('stale', stale))).finally(
        refused.open,
      );
      await other;
      expect(error.code).toBe('HOOKS_NO_TRANSACTION');
      await expectOutcome(['other'], ['stale']);
    },
  },
];
