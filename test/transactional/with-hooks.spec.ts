import { ClsPluginTransactional, Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { ClsModule } from 'nestjs-cls';
import { withHooks } from 'nest-hooks/transactional';
import { sqlite } from '../outbox/sqlite';
import { action, boot, job, logOf, logs } from '../support/app';
import { failureOf, raise } from '../support/async';

/** An adapter for SQLite, in which the transaction is a name. test/integrations has the ORMs. */
class Adapter {
  #db = sqlite();
  connection = this.#db;
  onModuleInit() {
    this.#db.all('SELECT 1');
  }
  optionsFactory() {
    return {
      getFallbackInstance: () => 'none',
      wrapWithTransaction: (_, work, setTx) => this.#db.transaction(() => (setTx('outer'), work())),
      wrapWithNestedTransaction: (_, work, setTx) => (setTx('savepoint'), work()),
    };
  }
}

async function start(options?, adapter: any = new Adapter()) {
  const events: string[] = [];
  const plugins = [new ClsPluginTransactional({ adapter: withHooks(adapter, options) })];
  const { app, hooks } = await boot(
    [
      action('hold', {}, (_, { onRollback }) =>
        onRollback(() => events.push(`undo in ${host.tx}`)),
      ),
      job('mail', {}, () => void events.push(`mail in ${host.tx}`)),
    ],
    {},
    [ClsModule.forRoot({ plugins })],
  );
  const host = app.get(TransactionHost);
  return { host, run: () => logOf(hooks), all: () => hooks.drain().then(() => events) };
}

describe('withHooks', () => {
  it('makes a transaction a unit and a savepoint one inside it, each left before its rollbacks', async () => {
    const { host, run, all } = await start();
    await failureOf(host.withTransaction(() => run().then(raise)));
    await host.withTransaction(async () => {
      await failureOf(host.withTransaction(Propagation.Nested, () => run().then(raise)));
      await host.withTransaction(Propagation.Nested, run);
      expect(await all()).toEqual(['undo in none', 'undo in outer']);
    });
    expect((await all()).slice(2)).toEqual(['mail in none']);
  });

  it('leaves a run on its own while the transaction is suspended', async () => {
    const { host, run, all } = await start();
    await failureOf(host.withTransaction(() => host.withoutTransaction(run).then(raise)));
    expect(await all()).toEqual(['mail in none']);
  });

  /** An adapter with no savepoints, whose transactions are up to `transact`. */
  const adapterOf = (transact) => ({
    connection: {},
    optionsFactory: () => ({
      getFallbackInstance: () => 'none',
      wrapWithTransaction: (_, work, setTx) => transact(work, setTx),
    }),
  });

  it('keeps only the last attempt of a driver that retries, after a failed work or commit', async () => {
    const retrying = adapterOf(async (work, setTx) => {
      const attempt = (name) => (setTx(name), work());
      await failureOf(attempt('conflict'));
      await attempt('commit refused');
      return attempt('committed');
    });
    const { host, run, all } = await start(undefined, retrying);
    const save = () => run().then(() => (host.tx === 'conflict' ? raise('retry') : host.tx));
    expect(await host.withTransaction(save)).toBe('committed');
    expect(await all()).toEqual(['undo in none', 'undo in none', 'mail in none']);
  });

  it.each([
    ['a separate transaction', () => ({}), 'mail'],
    ['the outer transaction', () => 'same', 'undo'],
  ])(
    'follows the database, and warns, where Nested gets %s for lack of savepoints',
    async (_, open, fate) => {
      const { host, run, all } = await start(
        undefined,
        adapterOf((work, setTx) => (setTx(open()), work())),
      );
      await failureOf(
        host.withTransaction(() => host.withTransaction(Propagation.Nested, run).then(raise)),
      );
      expect(await all()).toEqual([`${fate} in none`]);
      expect(logs.warn).toEqual([expect.stringMatching(/no savepoints.*`Propagation.Required`/)]);
    },
  );

  it('refuses what is no adapter, and the name of another connection', async () => {
    expect(() => withHooks(Adapter as any)).toThrow('pass an instance of a transactional adapter');
    const { host, run } = await start({ connectionName: 'other' });
    await expect(host.withTransaction(run)).rejects.toThrow('the same `connectionName`');
  });
});
