import type { HooksService } from 'nest-hooks';
import { logs } from '../support/app';
import { failureOf, gate, raise, turn } from '../support/async';
import { handWritten, openShop, outcome, Placed, WITH_AND_WITHOUT, type Shop } from './shop';

const DECLINED = new Error('declined');
const decline = () => raise(DECLINED);

describe.each(WITH_AND_WITHOUT)('an inner hooks.transaction, %s the outbox', (_, hasOutbox) => {
  let shop: Shop;
  let hooks: HooksService;

  beforeEach(async () => {
    shop = await openShop(hasOutbox);
    ({ hooks } = shop);
  });

  const save = (id: string, rest?) => hooks.transaction((tx) => shop.place(tx, id).then(rest));

  it('rolls back alone, and commits nothing', async () => {
    await save('a', async () => {
      await failureOf(save('b', () => save('c').then(decline)));
      await save('d');
      expect(shop.seen).toEqual({ mailed: [], told: [], undone: ['c', 'b'] });
    });
    await failureOf(save('e', () => save('f').then(decline)));
    expect(await shop.outcome()).toEqual(outcome(['a', 'd'], ['b', 'c', 'e', 'f']));
    expect([logs.warn, logs.error, shop.reported]).toEqual([[], [], []]);
  });

  it('gives its own handle to its runs', async () => {
    await hooks.transaction((outer) =>
      hooks.transaction(async (inner) => {
        await shop.place(inner, 'a');
        expect(inner.parent).toBe(outer);
        expect(shop.handles.inline).toBe(inner);
      }),
    );
  });

  it('takes turns with those beside it', async () => {
    await hooks.transaction(() =>
      Promise.allSettled([save('a'), save('b', decline), save('c'), save('d', decline)]),
    );
    expect(await shop.outcome()).toEqual(outcome(['a', 'c'], ['b', 'd']));
  });

  it('may roll back in an action, at any depth of runs', async () => {
    const tryMore = () => failureOf(save('c', decline));
    await hooks.transaction((tx) => shop.place(tx, 'a', () => shop.place(tx, 'b', tryMore)));
    expect(await shop.outcome()).toEqual(outcome(['a', 'b'], ['c']));
  });

  it.each(['before', 'during'])(
    'fails the transaction if it rolls back beside a run that began %s it',
    async (when) => {
      const [opened, ran] = [gate(), gate()];
      const saving = hooks.transaction(async (tx) => {
        const early = when === 'before' && shop.place(tx, 'a', () => opened);
        await turn().then(turn).then(turn);
        const savepoint = failureOf(hooks.transaction(() => (opened.open(), ran.then(decline))));
        await (early || opened.then(() => shop.place(tx, 'a')));
        ran.open();
        await savepoint;
      });
      expect(await failureOf(saving)).toMatchObject({
        code: 'HOOKS_ABANDONED',
        message: expect.stringContaining('a run of `Placed` was going on beside it'),
        cause: DECLINED,
      });
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    },
  );

  it('may succeed beside a run', async () => {
    await hooks.transaction((tx) => Promise.all([save('a'), shop.place(tx, 'b')]));
    expect(await shop.outcome()).toEqual(outcome(['a', 'b']));
  });

  it('refuses an isolation that its transaction was not given', async () => {
    const inner = () => failureOf(hooks.transaction(() => {}, { isolation: 'serializable' }));
    for (const isolation of [undefined, 'read committed'] as const) {
      const error = await hooks.transaction(inner, { isolation });
      expect(error.message).toMatch(/cannot have an `isolation` of its own/);
    }
  });

  describe('in an action of a run that was given a transaction', () => {
    const byHand = (more) =>
      handWritten(shop.database.query)(async (transaction) => {
        await transaction.query("INSERT INTO orders VALUES ('a')");
        await hooks.runHook(new Placed('a', more), { transaction });
        expect(shop.handles.inline.parent).toBe(transaction);
      }, {} as any);

    it('is a savepoint of that, whose effects go to the unit around it', async () => {
      const both = () => Promise.allSettled([save('b', decline), save('c')]);
      await failureOf(hooks.unitOfWork(() => byHand(() => both().then(decline))));
      expect(await shop.outcome()).toEqual(outcome([], ['a', 'b', 'c']));

      shop.seen.undone.length = 0;
      await hooks.unitOfWork(() => byHand(both));
      expect(await shop.outcome()).toEqual(outcome(['a', 'c'], ['b']));
      expect(logs.warn).toEqual([]);
    });

    it('warns if it rolls back beside another run, since it cannot fail that transaction', async () => {
      const [opened, ran] = [gate(), gate()];
      const tryMore = () => failureOf(hooks.transaction(() => (opened.open(), ran.then(decline))));
      const both = (transaction) =>
        Promise.all([
          hooks.runHook(new Placed('a', tryMore), { transaction }),
          hooks.runHook(new Placed('b', () => opened), { transaction }).then(ran.open),
        ]);
      await hooks.unitOfWork(() => handWritten(shop.database.query)(both, {} as any));
      expect(logs.warn).toEqual([
        expect.stringMatching(/^A savepoint was rolled back while a run of `Placed`/),
      ]);
    });

    it('warns if there is no unit', async () => {
      await byHand(() => save('b'));
      expect(logs.warn).toContainEqual(
        expect.stringMatching(/^`hooks.transaction` is a savepoint.*no unit/),
      );
      expect(await shop.outcome()).toEqual(outcome(['a', 'b']));
    });
  });
});
