import { DataSource, EntitySchema } from 'typeorm';
import { failureOf, raise } from '../support/async';
import { outbox, place } from './recipes/typeorm-plain';
import { setUps } from './support/back-ends';
import { pause } from './support/pause';
import { ids, openShop, OrderPlacedHook, outcome, providing } from './support/shop';
import { createSite } from './support/typeorm-shop';

const Order = new EntitySchema({
  name: 'orders',
  columns: { id: { type: String, primary: true } },
});

describe.each(setUps())('dataSource.transaction() on %s, %s', (dialect, backEnd) => {
  async function start() {
    const site = await createSite(dialect, backEnd);
    const dataSource = await site.database.connect({ entities: [Order] });
    const imports = [providing(DataSource, dataSource), outbox({ dialect, pollInterval: 20 })];
    const shop = await openShop({ ...site, imports });
    const save = (id: string, rest: (manager) => unknown = () => {}): Promise<unknown> =>
      dataSource.transaction((manager) => place(shop.hooks, manager, id).then(() => rest(manager)));
    return { ...shop, dataSource, save };
  }

  it('in a unit, mails after a commit and undoes a rollback', async () => {
    const shop = await start();
    // The pauses give the relay several turns while the transaction is open.
    await shop.hooks.unitOfWork(() => shop.save('paid', () => pause(100)));
    await failureOf(shop.hooks.unitOfWork(() => shop.save('unpaid', () => pause(100).then(raise))));
    expect(await shop.outcome()).toEqual(outcome(['paid'], ['unpaid']));
  });

  it('in a unit, sends no mail for a savepoint that no unit encloses', async () => {
    const shop = await start();
    await shop.hooks.unitOfWork(() =>
      shop.save('kept', (manager) =>
        failureOf(manager.transaction((inner) => place(shop.hooks, inner, 'dropped').then(raise))),
      ),
    );
    expect(await shop.outcome()).toEqual(outcome(['kept']));
  });

  it('a run that is given no transaction stores its job at once', async () => {
    const shop = await start();
    await shop.dataSource.manager.insert('orders', { id: 'a' });
    await shop.hooks.runHook(new OrderPlacedHook('a'));
    expect(await shop.outcome()).toEqual(outcome(['a']));
  });

  // On TypeORM's one connection to SQLite the relay sees uncommitted rows, so it needs the unit.
  if (dialect === 'sqlite') return;

  it('with no unit, the job still follows the commit, but no rollback is played', async () => {
    const shop = await start();
    await shop.save('paid', () => pause(100));
    await failureOf(shop.save('unpaid', () => pause(100).then(raise)));
    expect(await shop.outcome()).toEqual(outcome(['paid']));
  });

  it('with no unit, keeps 200 overlapping transactions apart', async () => {
    const shop = await start();
    const [paid, unpaid] = [ids('paid', 100), ids('unpaid', 100)];
    await Promise.all(
      paid.flatMap((id, index) => [
        shop.save(id, () => pause(index % 7)),
        failureOf(shop.save(unpaid[index], () => pause(index % 5).then(raise))),
      ]),
    );
    expect(await shop.outcome()).toEqual(outcome(paid));
  });
});
