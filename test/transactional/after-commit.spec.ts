import { ClsPluginTransactional, Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { ClsModule, ClsServiceManager } from 'nestjs-cls';
import { withHooks } from 'nest-hooks/transactional';
import { action, boot, logOf } from '../support/app';
import { failureOf, raise } from '../support/async';

const cls = ClsServiceManager.getClsService();

/** An app whose adapter has no database, and makes each transaction `attempts` times. */
async function start(attempts: number, options = {}) {
  const events: string[] = [];
  const wrapWithTransaction = async (_, work, setTx) => {
    for (let attempt = 1; attempt <= attempts; attempt++) {
      setTx('transaction');
      await work();
    }
    events.push('commit');
  };
  const adapter = {
    connection: {},
    optionsFactory: () => ({ getFallbackInstance: () => 'no transaction', wrapWithTransaction }),
  };
  const plugins = [new ClsPluginTransactional({ adapter: withHooks(adapter) })];
  const evict = action('evict', { afterCommit: true, ...options }, () =>
    events.push(`evict for ${cls.get('user')} in ${host.tx}`),
  );
  const { app, hooks } = await boot([evict], {}, [ClsModule.forRoot({ plugins })]);
  const host = app.get(TransactionHost);
  const asAda = (work) => cls.runWith({ user: 'ada' } as any, work);
  return { host, events, asAda, run: () => logOf(hooks) };
}

describe('an after-commit action under withHooks', () => {
  it.each([{}, { once: true }])(
    'runs for the last attempt of an adapter only: %p',
    async (options) => {
      const { host, events, asAda, run } = await start(3, options);
      await asAda(() => host.withTransaction(run));
      expect(events).toEqual(['commit', 'evict for ada in no transaction']);
    },
  );

  it('meets neither transaction after one that was opened inside another', async () => {
    const { host, events, asAda, run } = await start(1);
    const inner = () => host.withTransaction(Propagation.RequiresNew, run);
    await failureOf(asAda(() => host.withTransaction(() => inner().then(raise))));
    expect(events).toEqual(['commit', 'evict for ada in no transaction']);
  });
});
