import { Injectable } from '@nestjs/common';
import { Propagation, Transactional } from '@nestjs-cls/transactional';
import { logs } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { setUps } from './support/back-ends';
import { ids, OrderPlacedHook, outcome } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

const { Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports } = Propagation;
const DECLINED = new Error('declined');
const decline = () => raise(DECLINED);

describe.each(setUps())('@nestjs-cls/transactional on %s, %s', (dialect, backEnd) => {
  describe.each([
    ['with', true],
    ['without', false],
  ])('%s the outbox', (_, hasOutbox) => {
    let shop: Awaited<ReturnType<typeof openTypeOrmShop>>;

    beforeEach(async () => {
      shop = await openTypeOrmShop({ ...(await createSite(dialect, backEnd)), hasOutbox });
    });

    const placeUnder = (mode: string, id: string, rest: () => unknown = () => {}) =>
      shop.host.withTransaction(mode, () => shop.place(id).then(rest));

    it('mails for a @Transactional() method that commits, and undoes one that throws', async () => {
      @Injectable()
      class Orders {
        @Transactional()
        async place(id: string, charge: () => unknown) {
          await shop.place(id);
          await charge();
          return id;
        }
      }
      expect(await new Orders().place('paid', () => {})).toBe('paid');
      expect(await failureOf(new Orders().place('unpaid', decline))).toBe(DECLINED);
      expect(await shop.outcome()).toEqual(outcome(['paid'], ['unpaid']));
      expect([shop.reported, logs.warn, logs.error]).toEqual([[], [], []]);
    });

    it('plays rollbacks last first, outside the transaction that failed', async () => {
      shop.hooks.on(OrderPlacedHook, ({ id }, { onRollback }) => {
        onRollback(() => shop.host.tx.query(`INSERT INTO orders (id) VALUES ('void-${id}')`));
      });
      await failureOf(shop.save('a', () => shop.place('b').then(decline)));
      expect(await shop.outcome()).toEqual({
        orders: ['void-a', 'void-b'],
        mailed: [],
        released: ['b', 'a'],
      });
    });

    it.each([Required, Mandatory, Supports])(
      '%s shares the fate of the outer one',
      async (mode) => {
        await shop.save('a', () => placeUnder(mode, 'b'));
        await failureOf(shop.save('c', () => placeUnder(mode, 'd').then(decline)));
        // There is no savepoint, so an inner failure that is caught undoes nothing.
        await shop.save('e', () => failureOf(placeUnder(mode, 'f', decline)));
        expect(await shop.outcome()).toEqual(outcome(['a', 'b', 'e', 'f'], ['d', 'c']));
      },
    );

    it.each([RequiresNew, Nested])('%s alone is a transaction', async (mode) => {
      await placeUnder(mode, 'a');
      await failureOf(placeUnder(mode, 'b', decline));
      expect(await shop.outcome()).toEqual(outcome(['a'], ['b']));
    });

    it.each([Supports, NotSupported, Never])('%s alone is no transaction', async (mode) => {
      await failureOf(placeUnder(mode, 'a', decline));
      expect(await shop.outcome()).toEqual(outcome(['a']));
    });

    it('NEVER in a transaction fails it', async () => {
      const error = await failureOf(shop.save('a', () => placeUnder(Never, 'b')));
      expect(error.name).toBe('TransactionAlreadyActiveError');
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    });

    it('a savepoint that fails undoes its own runs only, at once', async () => {
      await shop.save('a', async () => {
        await failureOf(placeUnder(Nested, 'b', () => placeUnder(Nested, 'c').then(decline)));
        expect(shop.released).toEqual(['c', 'b']);
        await placeUnder(Nested, 'd', () => failureOf(placeUnder(Nested, 'e', decline)));
      });
      expect(await shop.outcome()).toEqual(outcome(['a', 'd'], ['c', 'b', 'e']));
    });

    it('a savepoint that succeeds is undone with its transaction', async () => {
      await failureOf(shop.save('a', () => placeUnder(Nested, 'b').then(decline)));
      expect(await shop.outcome()).toEqual(outcome([], ['b', 'a']));
    });

    it('a commit that fails sends no mail, and undoes the run', async () => {
      const { host, database } = shop;
      let spoil: () => Promise<unknown>;
      if (dialect === 'mysql') {
        // It has no deferred constraints, so the connection is lost instead.
        spoil = async () => {
          const [{ id }] = await host.tx.query('SELECT CONNECTION_ID() AS id');
          await database.query(`KILL ${id}`);
        };
      } else {
        await database.query(
          'CREATE TABLE lines (id VARCHAR(64) REFERENCES orders DEFERRABLE INITIALLY DEFERRED)',
        );
        spoil = () => host.tx.query("INSERT INTO lines VALUES ('no such order')");
      }
      const reachedCommit = jest.fn();
      await failureOf(shop.save('a', () => spoil().then(reachedCommit)));
      await shop.save('b');
      expect(reachedCommit).toHaveBeenCalled();
      expect(await shop.outcome()).toEqual(outcome(['b'], ['a']));
    });

    // TypeORM has one connection to SQLite, so it cannot have two transactions, or leave one.
    if (dialect === 'sqlite') return;

    it.each([RequiresNew, NotSupported])('%s does not wait for the outer one', async (mode) => {
      const error = await failureOf(
        shop.save('outer', async () => {
          await placeUnder(mode, 'inner');
          await until(() => shop.mailed.length > 0);
          await shop.place('after');
          decline();
        }),
      );
      expect(error).toBe(DECLINED);
      expect(await shop.outcome()).toEqual(outcome(['inner'], ['after', 'outer']));
    });

    it('REQUIRES_NEW fails without the outer one', async () => {
      await shop.save('outer', () => failureOf(placeUnder(RequiresNew, 'inner', decline)));
      expect(await shop.outcome()).toEqual(outcome(['outer'], ['inner']));
    });

    it('keeps 300 overlapping transactions apart', async () => {
      const all = ids('order', 300);
      const fails = (_: string, index: number) => index % 3 === 0;
      const results = await Promise.allSettled(
        all.map((id, index) =>
          shop.save(id, async () => {
            await new Promise((resolve) => setTimeout(resolve, index % 7));
            if (fails(id, index)) decline();
          }),
        ),
      );
      const errors = results.flatMap((result) => ('reason' in result ? [result.reason] : []));
      expect(errors).toEqual(Array(100).fill(DECLINED));
      shop.released.sort();
      const paid = all.filter((id, index) => !fails(id, index));
      expect(await shop.outcome()).toEqual(outcome(paid, all.filter(fails).sort()));
      expect([shop.reported, logs.warn, logs.error]).toEqual([[], [], []]);
    });
  });
});
