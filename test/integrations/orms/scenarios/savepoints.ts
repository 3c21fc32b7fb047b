import { failureOf, raise } from '../../../support/async';
import type { Scenario } from './stage';

const declined = new Error('declined');

export const SAVEPOINTS: Scenario[] = [
  {
    name: 'undoes a savepoint with those inside it, and keeps the rest',
    async play({ hooks, place, expectOutcome }) {
      await hooks.transaction(async (tx) => {
        await place(tx, 'before');
        const undone = hooks.transaction(async (first) => {
          await place(first, 'first');
          await hooks.transaction((second) => place(second, 'second'));
          throw declined;
        });
        expect(await failureOf(undone)).toBe(declined);
        await hooks.transaction((savepoint) => place(savepoint, 'kept'));
      });
      await expectOutcome(['before', 'kept'], ['first', 'second']);
    },
  },
  {
    name: 'goes on after an SQL error that has left a savepoint',
    async play({ hooks, place, insert, expectOutcome }) {
      await hooks.transaction(async (tx) => {
        await place(tx, 'a');
        await failureOf(hooks.transaction((savepoint) => insert(savepoint, 'a')));
        await place(tx, 'b');
      });
      await expectOutcome(['a', 'b']);
    },
  },
  {
    name: 'lets savepoints side by side take turns',
    async play({ hooks, place, expectOutcome }) {
      await hooks.transaction(() =>
        Promise.all([
          hooks.transaction((tx) => place(tx, 'a')),
          failureOf(hooks.transaction((tx) => place(tx, 'b').then(() => raise(declined)))),
          hooks.transaction((tx) => place(tx, 'c')),
        ]),
      );
      await expectOutcome(['a', 'c'], ['b']);
    },
  },
  {
    name: "opens a savepoint inside one of the ORM's own",
    async play({ hooks, orm, place, expectOutcome }) {
      await hooks.transaction((tx) =>
        hooks.unitOfWork(() =>
          orm.savepoint(tx, async (own) => {
            await failureOf(hooks.transaction((sp) => place(sp, 'a').then(() => raise(declined))));
            await hooks.transaction((sp) => place(sp, 'b'));
            await place(own, 'c');
          }),
        ),
      );
      await expectOutcome(['b', 'c'], ['a']);
    },
  },
  {
    name: 'is a savepoint of the transaction that a run was given',
    async play({ hooks, orm, place, inAction, expectOutcome }) {
      const save = (id: string, end: () => unknown) =>
        hooks.unitOfWork(() =>
          orm.transaction(async (foreign) => {
            await inAction(async () => {
              const undo = (tx) => place(tx, `${id}, undone`).then(() => raise(declined));
              expect(await failureOf(hooks.transaction(undo))).toBe(declined);
              await hooks.transaction((tx) => place(tx, id));
            }, foreign);
            end();
          }),
        );
      await save('a', () => {});
      expect(await failureOf(save('b', () => raise(declined)))).toBe(declined);
      await expectOutcome(['a'], ['a, undone', 'b, undone', 'b']);
    },
  },
  {
    name: 'is a savepoint of an ambient transaction',
    isFor: ({ host, orm }) => host || orm.ambient,
    async play({ hooks, host, orm, place, expectOutcome }) {
      const save = async (id: string) => {
        const undo = (tx) => place(tx, `${id}, undone`).then(() => raise(declined));
        await failureOf(hooks.transaction(undo));
        await hooks.transaction((tx) => place(tx, id));
      };
      const inAmbient = (work) =>
        host ? host.withTransaction(work) : hooks.unitOfWork(() => orm.ambient!(work));
      await inAmbient(() => save('a'));
      await failureOf(inAmbient(() => save('b').then(() => raise(declined))));
      await expectOutcome(['a'], ['a, undone', 'b, undone', 'b']);
    },
  },
];
