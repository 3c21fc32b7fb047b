import { Propagation } from '@nestjs-cls/transactional';
import { logs } from '../../support/app';
import { failureOf, raise } from '../../support/async';
import { openShop, outcome, WITH_AND_WITHOUT } from './shop';

const { Nested, NotSupported, RequiresNew } = Propagation;
const DECLINED = new Error('declined');
const decline = () => raise(DECLINED);

describe.each(['postgres', 'mysql'] as const)(
  'hooks.transaction with a TransactionHost, on %s',
  (dialect) => {
    describe.each(WITH_AND_WITHOUT)('%s the outbox', (_, hasOutbox) => {
      it('is the ambient transaction, and one unit with withHooks', async () => {
        const shop = await openShop(dialect, { hasOutbox, host: 'withHooks' });
        const { host } = shop;
        const under = (mode, id, rest?) =>
          host.withTransaction(mode, () => shop.place(host.tx, id).then(rest));

        await shop.save('a', async (manager) => {
          expect(host.tx).toBe(manager);
          await host.withTransaction(() => shop.place(host.tx, 'a-required'));
          // In this order, because on MySQL a savepoint's rollback leaves a lock on the gap.
          await failureOf(under(RequiresNew, 'a-new', decline));
          await failureOf(under(Nested, 'a-nested', decline));
          expect(shop.seen.told).toEqual([]);
        });
        const inners = async () => {
          await under(Nested, 'b-nested');
          await under(RequiresNew, 'b-new');
          await under(NotSupported, 'b-none');
          await shop.save('b-own', undefined, { independent: true });
          decline();
        };
        expect(await failureOf(shop.save('b', inners))).toBe(DECLINED);

        const kept = ['a', 'a-required', 'b-new', 'b-none', 'b-own'];
        expect(await shop.outcome()).toEqual({
          ...outcome(kept, ['a-nested', 'a-new', 'b', 'b-nested']),
          // With no transaction, the action has no handle to write through.
          stock: kept.filter((id) => id !== 'b-none'),
        });
        expect([logs.warn, logs.error]).toEqual([[], []]);
      });

      it('is a savepoint of a transaction that the host has opened', async () => {
        const shop = await openShop(dialect, { hasOutbox, host: 'withHooks' });
        await shop.host.withTransaction(async () => {
          await Promise.allSettled([shop.save('a'), shop.save('b', decline), shop.save('c')]);
          expect(shop.seen.told).toEqual([]);
        });
        await failureOf(shop.host.withTransaction(() => shop.save('d').then(decline)));
        expect(await shop.outcome()).toEqual(outcome(['a', 'c'], ['b', 'd']));
        expect([logs.warn, logs.error]).toEqual([[], []]);
      });
    });

    it('has no say in a transaction that the host opens inside it, without withHooks too', async () => {
      const shop = await openShop(dialect, { host: 'plain' });
      const { host } = shop;
      const inner = () => host.withTransaction(RequiresNew, () => shop.place(host.tx, 'new'));
      await failureOf(shop.save('outer', () => inner().then(decline)));
      expect(await shop.outcome()).toEqual(outcome(['new'], ['outer']));
    });
  },
);
