import { Turns } from '../../../lib/support/turns';
import { logs } from '../../support/app';
import { failureOf, gate, raise } from '../../support/async';
import { openClient } from '../support/client';
import { createDatabase, DIALECTS } from '../support/database';
import { openApp } from '../support/outbox-app';
import { openShop, outcome, WITH_AND_WITHOUT } from './shop';

const decline = () => raise(new Error('declined'));
const hideError = (manager) => manager.query('SELECT * FROM nothing').catch(() => {});

describe.each(WITH_AND_WITHOUT)(
  'an SQL error that is caught on PostgreSQL, %s the outbox',
  (_, hasOutbox) => {
    it('fails hooks.transaction, after the run or before it', async () => {
      const shop = await openShop('postgres', { hasOutbox });
      const after = await failureOf(shop.save('a', hideError));
      class Audit {}
      shop.hooks.on(Audit, () => {}, { name: 'audit', defer: true });
      const before = await failureOf(
        shop.save('b', (manager) => hideError(manager).then(() => shop.hooks.runHook(new Audit()))),
      );
      expect([after.code, before.code]).toEqual(['HOOKS_NOT_COMMITTED', 'HOOKS_NOT_COMMITTED']);
      expect(await shop.outcome()).toEqual(outcome([], ['a', 'b']));
    });

    it('fails only the savepoint that it is in', async () => {
      const shop = await openShop('postgres', { hasOutbox });
      const error = await shop.save('a', () => failureOf(shop.save('b', hideError)));
      expect(error).toMatchObject({ code: 'HOOKS_NOT_COMMITTED' });
      expect(await shop.outcome()).toEqual(outcome(['a'], ['b']));
    });

    it('refuses a savepoint after it, which ends nothing around it', async () => {
      const shop = await openShop('postgres', { hasOutbox });
      const codes: string[] = [];
      const note = (saving) => failureOf(saving).then(({ code }) => codes.push(code));
      await shop.save('a', () =>
        note(shop.save('b', (manager) => hideError(manager).then(() => note(shop.save('c'))))),
      );
      expect(codes).toEqual(['HOOKS_NOT_COMMITTED', 'HOOKS_NOT_COMMITTED']);
      expect(await shop.outcome()).toEqual(outcome(['a'], ['b']));
    });

    it('fails a transaction of withHooks, if the app has an adapter for the host', async () => {
      const shop = await openShop('postgres', { hasOutbox, host: 'withHooks' });
      const { host } = shop;
      const saving = host.withTransaction(() =>
        shop.place(host.tx, 'a').then(() => hideError(host.tx)),
      );
      expect(await failureOf(saving)).toMatchObject({ code: 'HOOKS_NOT_COMMITTED' });
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    });
  },
);

describe.each(DIALECTS)("TypeORM's own savepoint, on %s", (dialect) => {
  const WARNING = expect.stringMatching(
    /`OrderPlacedHook` is in a savepoint .* with `hooks.transaction`/,
  );

  it('takes its jobs along, and is warned of once', async () => {
    const shop = await openShop(dialect);
    const nested = (id) => (manager) =>
      failureOf(manager.transaction((inner) => shop.place(inner, id).then(decline)));
    await shop.save('a', nested('a-inner'));
    await shop.save('b', nested('b-inner'));
    expect(await shop.outcome()).toMatchObject({ orders: ['a', 'b'], mailed: ['a', 'b'] });
    expect(logs.warn).toEqual([WARNING]);
  });

  it('is warned of in the older form too, unless it has a unit', async () => {
    const shop = await openShop(dialect);
    const { hooks, dataSource } = shop;
    const savepoint = (manager, id) =>
      manager.transaction((transaction) => shop.place(transaction, id, { transaction }));
    await hooks.unitOfWork(() =>
      dataSource.transaction((manager) => hooks.unitOfWork(() => savepoint(manager, 'a'))),
    );
    expect(logs.warn).toEqual([]);
    await hooks.unitOfWork(() => dataSource.transaction((manager) => savepoint(manager, 'b')));
    expect(logs.warn).toEqual([WARNING]);
    expect(await shop.outcome()).toEqual(outcome(['a', 'b']));
  });
});

it('warns that a rollback cannot follow a transaction that has no unit', async () => {
  const shop = await openShop('postgres');
  await failureOf(
    shop.dataSource.transaction((transaction) =>
      shop.place(transaction, 'a', { transaction }).then(decline),
    ),
  );
  expect(await shop.outcome()).toEqual({ ...outcome([]), told: ['a'] });
  expect(logs.warn).toEqual([
    expect.stringMatching(/rollbacks are not called.*`hooks.transaction`/),
    expect.stringMatching(/`afterCommit` actions cannot wait.*`hooks.transaction`/),
  ]);
});

it('writes in its own ambient transaction, beside a hooks.transaction on a pool that is not yet proved', async () => {
  const database = await createDatabase('postgres');
  const client = await openClient(database);
  // No two statements of the outbox overlap, so it takes the pool for one connection.
  const turns = new Turns();
  const { hooks, run } = await openApp(database, {
    client,
    intercept: (_sql, send) => turns.take(send),
    outbox: { relay: false, transaction: (work) => client.transaction(work) },
  });
  const [opened, saved] = [gate(), gate()];
  const other = hooks.transaction(() => (opened.open(), saved));
  await opened;
  await failureOf(hooks.unitOfWork(() => client.transaction(() => run('a'), true).then(decline)));
  saved.open();
  await other;
  expect(await database.rows()).toBe(1);
});
