import { failureOf } from '../../../support/async';
import { loseDeadlock } from './hidden-ends';
import type { Scenario } from './stage';

export const CONFLICTS: Scenario[] = [
  {
    name: 'gives PostgreSQL the isolation level, and runs again after a serialisation failure',
    isFor: ({ kit, host, orm }) => kit.dialect === 'postgres' && (!host || orm.clsAdapter),
    async play({ hooks, orm, database, place, expectOutcome }) {
      await database.query('CREATE TABLE stock AS SELECT 0 AS n');
      let attempts = 0;
      const save = (options) =>
        hooks.transaction(async (tx) => {
          const attempt = ++attempts;
          await place(tx, `attempt ${attempt}`);
          if (attempt <= 3) await database.query('UPDATE stock SET n = n + 1');
          await hooks.transaction((sp) => orm.send(sp, 'UPDATE stock SET n = n + 1'));
        }, options);
      await save({ isolation: 'read committed' });
      await failureOf(save({ isolation: 'repeatable read' }));
      await save({ isolation: 'serializable', attempts: 3 });
      await expectOutcome(['attempt 1', 'attempt 4'], ['attempt 2', 'attempt 3']);
    },
  },
  {
    name: 'gives MySQL the isolation level',
    isFor: ({ kit, host, orm }) => kit.dialect === 'mysql' && (!host || orm.clsAdapter),
    async play({ hooks, orm, database }) {
      await database.query('CREATE TABLE stock (n INT)');
      await database.query('INSERT INTO stock VALUES (0)');
      // Only at this level does a plain read lock its rows.
      const isLockedAt = (isolation) =>
        hooks.transaction(
          async (tx) => {
            await orm.send(tx, 'SELECT n FROM stock');
            return (await database.query('SELECT n FROM stock FOR UPDATE SKIP LOCKED')).length < 1;
          },
          { isolation },
        );
      expect([await isLockedAt('serializable'), await isLockedAt(undefined)]).toEqual([
        true,
        false,
      ]);
    },
  },
  {
    name: 'runs again after a deadlock in a savepoint',
    isFor: ({ kit }) => kit.dialect === 'mysql',
    async play(stage) {
      const { hooks, place } = stage;
      let attempts = 0;
      const work = async (tx) => {
        await place(tx, `attempt ${++attempts}`);
        if (attempts > 1) return;
        await hooks.transaction(async (sp) => Promise.reject(await loseDeadlock(stage, sp)));
      };
      await hooks.transaction(work, { attempts: 2 });
      await stage.expectOutcome(['attempt 2'], ['attempt 1']);
    },
  },
  {
    name: 'takes every isolation level on SQLite, which is always serializable',
    isFor: ({ kit }) => kit.dialect === 'sqlite',
    async play({ hooks, place, expectOutcome }) {
      const levels = ['read committed', 'repeatable read', 'serializable'] as const;
      for (const isolation of levels) {
        await hooks.transaction((tx) => place(tx, isolation), { isolation });
      }
      await expectOutcome([...levels]);
    },
  },
];
