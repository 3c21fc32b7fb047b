import { inspect } from 'node:util';
import { TransactionHost } from '@nestjs-cls/transactional';
import { failureOf } from '../support/async';
import { AwardPoints } from './recipes/savepoint';
import { BACK_ENDS } from './support/back-ends';
import { OrderPlacedHook, outcome } from './support/shop';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

// Only PostgreSQL aborts a whole transaction for one failed statement.
describe.each(BACK_ENDS)('failed SQL in a continueOnError action on postgres, %s', (backEnd) => {
  async function start(hasOutbox: boolean, providers: unknown[] = []) {
    const site = await createSite('postgres', backEnd);
    await site.database.query("CREATE TABLE points (order_id TEXT CHECK (order_id <> 'bad'))");
    return openTypeOrmShop({ ...site, hasOutbox, providers });
  }

  async function startWithNoSavepoint(hasOutbox: boolean) {
    const shop = await start(hasOutbox);
    const award = async ({ id }) => {
      await shop.app.get(TransactionHost).tx.query('INSERT INTO points VALUES ($1)', [id]);
    };
    shop.hooks.on(OrderPlacedHook, award, { name: 'points', continueOnError: true });
    return shop;
  }

  it('without the outbox, loses the order in silence and still mails', async () => {
    const shop = await startWithNoSavepoint(false);
    await shop.save('bad');
    expect(await shop.outcome()).toEqual({
      orders: [],
      mailed: ['bad, which is not committed'],
      released: [],
    });
  });

  it('with the outbox, fails the save, because the job cannot be written', async () => {
    const shop = await startWithNoSavepoint(true);
    const error = await failureOf(shop.save('bad'));
    expect(inspect(error)).toContain('current transaction is aborted');
    expect(await shop.outcome()).toEqual(outcome([], ['bad']));
  });

  it.each([true, false])(
    'in a savepoint, costs only the action (outbox: %p)',
    async (hasOutbox) => {
      const shop = await start(hasOutbox, [AwardPoints]);
      await shop.save('bad');
      await shop.save('good');
      expect(await shop.outcome()).toEqual(outcome(['bad', 'good']));
      expect(await shop.database.query('SELECT * FROM points')).toEqual([{ order_id: 'good' }]);
      expect(shop.reported).toMatchObject([{ error: { code: '23514' } }]);
    },
  );
});
