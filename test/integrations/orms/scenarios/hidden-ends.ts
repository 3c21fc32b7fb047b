import { collectGarbage, failureOf } from '../../../support/async';
import type { Scenario, Stage } from './stage';

const NOT_COMMITTED = { code: 'HOOKS_NOT_COMMITTED' };

/** Makes the transaction the victim of a deadlock, and gives its error. */
export async function loseDeadlock({ database, orm }: Stage, tx) {
  await database.query('CREATE TABLE IF NOT EXISTS ballast (n INT PRIMARY KEY)');
  await database.query('INSERT IGNORE INTO ballast VALUES (1), (2)');
  const lock = (n: number) => `UPDATE ballast SET n = n WHERE n = ${n}`;
  const rival = (await database.connect()).createQueryRunner();
  await rival.startTransaction();
  // The server ends the transaction that has written less.
  const rows = Array.from({ length: 100 }, (_, at) => `(${at + 3})`);
  await rival.query(`INSERT INTO ballast VALUES ${rows.join()}`);
  await rival.query(lock(2));
  await orm.send(tx, lock(1));
  const [error] = await Promise.all([failureOf(orm.send(tx, lock(2))), rival.query(lock(1))]);
  await rival.rollbackTransaction();
  await rival.release();
  return error;
}

/** Causes the error with which this database ends or aborts a transaction, and gives it. */
function breakTransaction(stage: Stage, tx) {
  const { kit, orm } = stage;
  if (kit.dialect === 'mysql') return loseDeadlock(stage, tx);
  const onConflict = kit.dialect === 'sqlite' ? 'OR ROLLBACK' : '';
  return failureOf(orm.send(tx, `INSERT ${onConflict} INTO orders VALUES ('twice'), ('twice')`));
}

/** The client must not be left believing in the transaction that it has lost. */
async function expectOnlyTheNext({ hooks, place, expectOutcome }: Stage, released: string[]) {
  await hooks.transaction((tx) => place(tx, 'next'));
  await expectOutcome(['next'], released);
}

export const HIDDEN_ENDS: Scenario[] = [
  {
    name: 'rejects after a caught error that has ended the transaction',
    async play(stage) {
      const work = jest.fn(async (tx) => {
        await stage.place(tx, 'a');
        await breakTransaction(stage, tx);
      });
      const error = await failureOf(stage.hooks.transaction(work, { attempts: 2 }));
      expect(error).toMatchObject(NOT_COMMITTED);
      expect(work).toHaveBeenCalledTimes(1);
      await expectOnlyTheNext(stage, ['a']);
    },
  },
  {
    name: 'writes no job after such an end',
    async play(stage) {
      const saving = stage.hooks.transaction(async (tx) => {
        await breakTransaction(stage, tx);
        await stage.run('a');
      });
      expect(await failureOf(saving)).toMatchObject(NOT_COMMITTED);
      await expectOnlyTheNext(stage, ['a']);
    },
  },
  {
    name: 'rejects with that error itself if it is not caught, even from a savepoint',
    async play(stage) {
      let thrown;
      const saving = stage.hooks.transaction(() =>
        stage.hooks.transaction(async (tx) => {
          await stage.place(tx, 'a');
          throw (thrown = await breakTransaction(stage, tx));
        }),
      );
      expect(await failureOf(saving)).toBe(thrown);
      await expectOnlyTheNext(stage, ['a']);
    },
  },
  {
    name: 'rejects a savepoint that hides it, and goes on if the database allows',
    async play(stage) {
      const { hooks, place, kit } = stage;
      const errors: unknown[] = [];
      const note = (error) => void errors.push(error);
      await hooks
        .transaction(async (tx) => {
          await place(tx, 'a');
          await hooks
            .transaction((sp) => place(sp, 'b').then(() => breakTransaction(stage, sp)))
            .catch(note);
          if (kit.dialect === 'sqlite') await hooks.transaction((sp) => place(sp, 'c')).catch(note);
        })
        .catch(note);
      const count = { postgres: 1, mysql: 2, sqlite: 3 }[kit.dialect];
      expect(errors).toMatchObject(Array(count).fill(NOT_COMMITTED));
      if (kit.dialect === 'postgres') await stage.expectOutcome(['a'], ['b']);
      else await expectOnlyTheNext(stage, ['a', 'b']);
    },
  },
  {
    name: 'is not fooled by the transaction that a savepoint of the ORM begins on SQLite',
    isFor: ({ kit }) => kit.dialect === 'sqlite',
    async play(stage) {
      const saving = stage.hooks.transaction(async (tx) => {
        await stage.place(tx, 'a');
        await breakTransaction(stage, tx);
        await failureOf(() => stage.orm.savepoint(tx, () => Promise.reject(new Error('declined'))));
      });
      expect(await failureOf(saving)).toMatchObject(NOT_COMMITTED);
      await expectOnlyTheNext(stage, ['a']);
    },
  },
  {
    name: 'rejects after a `ROLLBACK` in raw SQL',
    async play(stage) {
      const saving = stage.hooks.transaction(async (tx) => {
        await stage.place(tx, 'a');
        await stage.orm.send(tx, 'ROLLBACK');
      });
      expect(await failureOf(saving)).toMatchObject(NOT_COMMITTED);
      await expectOnlyTheNext(stage, ['a']);
    },
  },
  {
    name: "rejects after Knex's `rollback()`, of a savepoint or of the transaction",
    isFor: ({ kit }) => kit.name.startsWith('Knex'),
    async play({ hooks, place, expectOutcome }) {
      const rollBack = (id: string) => (trx) => place(trx, id).then(() => trx.rollback());
      expect(await failureOf(hooks.transaction(rollBack('a')))).toMatchObject(NOT_COMMITTED);
      await hooks.transaction(async (trx) => {
        expect(await failureOf(hooks.transaction(rollBack('b')))).toMatchObject(NOT_COMMITTED);
        await place(trx, 'c');
      });
      await expectOutcome(['c'], ['a', 'b']);
    },
  },
  {
    name: 'serves the next request after a `COMMIT` that SQLite has refused',
    isFor: ({ kit }) => kit.dialect === 'sqlite',
    async play(stage) {
      const { hooks, orm, database } = stage;
      await database.query(
        'CREATE TABLE lines (id TEXT REFERENCES orders DEFERRABLE INITIALLY DEFERRED)',
      );
      await orm.send(orm.client, 'PRAGMA foreign_keys = ON');
      await failureOf(
        hooks.transaction(async (tx) => {
          await stage.place(tx, 'a');
          await orm.send(tx, "INSERT INTO lines VALUES ('none')");
        }),
      );
      // libSQL lets go of a statement that has failed only when that is collected.
      if (stage.kit.name.includes('libSQL')) await collectGarbage();
      await expectOnlyTheNext(stage, ['a']);
    },
  },
];
