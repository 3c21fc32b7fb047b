import { AsyncLocalStorage } from 'node:async_hooks';
import { action, boot, job, logOf, logs, Ping } from '../support/app';
import { failureOf, raise } from '../support/async';

describe('apps in one process', () => {
  it('add no async storage for later promises to pay for', async () => {
    const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
    for (let count = 0; count < 5; count++) {
      const { app, hooks } = await boot([action('a')], { trace: true, maxDepth: 10 });
      await hooks.unitOfWork(() => logOf(hooks));
      await app.close();
    }
    expect(new Set(run.mock.contexts).size).toBe(1);
  });

  it('keep their units of work apart, also when these are nested', async () => {
    const mailed: string[] = [];
    const outer = await boot([job('mail', {}, () => void mailed.push('outer'))]);
    const inner = await boot([job('mail', {}, () => void mailed.push('inner'))]);
    const work = async () => {
      await inner.hooks.unitOfWork(async () => {
        await inner.hooks.runHook(new Ping());
        await outer.hooks.runHook(new Ping());
      });
      raise('no');
    };
    expect(await failureOf(outer.hooks.unitOfWork(work))).toBe('no');
    await Promise.all([outer.hooks.drain(), inner.hooks.drain()]);
    expect(mailed).toEqual(['inner']);
  });

  it('keep their depths and traces apart', async () => {
    const options = { trace: true, maxDepth: 1 };
    const inner = await boot([action('inner')], options);
    const callInner = async () => void (await logOf(inner.hooks));
    const outer = await boot([action('outer', {}, callInner)], options);
    logs.log.length = 0;
    await logOf(outer.hooks);
    expect(logs.log.map((tree) => tree.match(/inner|outer/g))).toEqual([['inner'], ['outer']]);
  });
});
