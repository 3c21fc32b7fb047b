import { ClsPluginTransactional, getTransactionHostToken } from '@nestjs-cls/transactional';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { action, logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { openClient, type Client } from './support/client';
import { createDatabase, DIALECTS } from './support/database';
import { openApp } from './support/outbox-app';
import { OrderPlacedHook } from './support/shop';

const MISSED = expect.stringMatching(
  /`OrderPlacedHook`.* no transaction.*`\{ transaction \}`.*`requireTransaction: true`/,
);

describe.each(DIALECTS)(
  'a write that misses the transaction, with a query by hand on %s',
  (dialect) => {
    async function start(outbox = {}, more = {}) {
      const undone = jest.fn();
      const providers = [
        action('hold', { on: [OrderPlacedHook] }, (_, { onRollback }) => onRollback(undone)),
      ];
      const database = await createDatabase(dialect);
      return { ...(await openApp(database, { outbox, providers, ...more })), database, undone };
    }

    it('is warned of once for each hook, in a unit or with a transaction', async () => {
      const { hooks, run, mailed } = await start();
      await run('alone');
      expect(logs.warn).toEqual([]);
      for (const id of ['a', 'b']) await hooks.unitOfWork(() => run(id));
      await hooks.drain();
      expect([mailed.toSorted(), logs.warn]).toEqual([['a', 'alone', 'b'], [MISSED]]);
    });

    it('is allowed in silence with requireTransaction: false', async () => {
      const { hooks, run, mailed } = await start({ requireTransaction: false });
      await hooks.unitOfWork(() => run('a'));
      await hooks.drain();
      expect([mailed, logs.warn]).toEqual([['a'], []]);
    });

    it('fails the run with requireTransaction: true, and rolls it back', async () => {
      const root = { defer: { handOffErrors: 'report' } };
      const { hooks, run, save, mailed, undone } = await start(
        { requireTransaction: true },
        { root },
      );
      expect((await failureOf(run('a'))).code).toBe('HOOKS_NO_TRANSACTION');
      expect(undone).toHaveBeenCalledTimes(1);
      await hooks.unitOfWork(() => save('b'));
      await hooks.runHook(new OrderPlacedHook('no job'), { skip: 'mail' });
      await hooks.drain();
      expect([mailed, logs.warn]).toEqual([['b'], []]);
    });

    it('is refused before the operation of runAround, which might commit', async () => {
      const { hooks, client, mailed } = await start({ requireTransaction: true });
      const operation = jest.fn();
      const refusal = await failureOf(hooks.runAround(new OrderPlacedHook('a'), operation));
      expect([refusal.code, operation.mock.calls]).toEqual(['HOOKS_NO_TRANSACTION', []]);
      await client.transaction((transaction) =>
        hooks.runAround(new OrderPlacedHook('b'), operation, { transaction }),
      );
      await hooks.drain();
      expect(mailed).toEqual(['b']);
    });
  },
);

// On SQLite's one connection, every statement joins the open transaction.
describe.each(['postgres', 'mysql'] as const)('on the server %s', (dialect) => {
  it('a query that ignores its third argument is warned of, and a unit still stops the mail', async () => {
    const database = await createDatabase(dialect);
    const client = await openClient(database);
    const outbox = { query: (sql, params) => client.query(sql, params) };
    const { hooks, save, mailed } = await openApp(database, { client, outbox });
    await failureOf(hooks.unitOfWork(() => save('rolled back', raise)));
    await hooks.drain();
    expect([mailed, logs.warn]).toEqual([[], [MISSED]]);
  });

  /** An app with a `withHooks` connection to the outbox's database, and one to another. */
  async function startWithTwoDatabases(outboxOptions = {}) {
    const database = await createDatabase(dialect);
    const clients = {
      main: await openClient(database),
      other: await openClient(await createDatabase(dialect)),
    };
    const adapterFor = (client: Client) => ({
      connection: client,
      optionsFactory: () => ({
        getFallbackInstance: () => undefined,
        wrapWithTransaction: (_, work, setTx) =>
          client.transaction((handle) => (setTx(handle), work())),
      }),
    });
    const plugins = Object.entries(clients).map(
      ([connectionName, client]) =>
        new ClsPluginTransactional({
          connectionName,
          adapter: withHooks(adapterFor(client), { connectionName }),
        }),
    );
    let main;
    const query = (sql, params) => clients.main.query(sql, params, main?.tx);
    const imports = [ClsModule.forRoot({ plugins })];
    const shop = await openApp(database, { imports, outbox: { query, ...outboxOptions } });
    main = shop.app.get(getTransactionHostToken('main'));
    return { ...shop, main, other: shop.app.get(getTransactionHostToken('other')) };
  }

  it("a run in the other database's transaction follows that one, with a warning", async () => {
    const { hooks, run, main, other, mailed } = await startWithTwoDatabases();
    await other.withTransaction(() => main.withTransaction(() => run('right')));
    expect(logs.warn).toEqual([]);
    await failureOf(
      main.withTransaction(() => other.withTransaction(() => run('saved')).then(raise)),
    );
    await main.withTransaction(() =>
      failureOf(other.withTransaction(() => run('undone').then(raise))),
    );
    await hooks.drain();
    expect(mailed).toEqual(['right', 'saved']);
    expect(logs.warn).toEqual([expect.stringContaining("another database than the outbox's")]);
  });

  it('and is refused under requireTransaction, alone or inside a right one', async () => {
    const { run, main, other } = await startWithTwoDatabases({ requireTransaction: true });
    const inOther = () => other.withTransaction(() => run('a'));
    for (const work of [inOther, () => main.withTransaction(inOther)]) {
      expect((await failureOf(work)).code).toBe('HOOKS_NO_TRANSACTION');
    }
  });

  it('a transaction that the database has ended fails the run, whatever the option says', async () => {
    const { hooks, run, main, mailed } = await startWithTwoDatabases({ requireTransaction: false });
    await main.withTransaction(() => run('a'));
    const ended = main.withTransaction(() => main.tx.run('ROLLBACK').then(() => run('b')));
    expect((await failureOf(ended)).code).toBe('HOOKS_NO_TRANSACTION');
    await hooks.drain();
    expect(mailed).toEqual(['a']);
  });
});
