import { Scope } from '@nestjs/common';
import { HookInterceptor } from 'nest-hooks';
import { action, boot, job, logOf, Ping } from '../support/app';
import { failureOf, raise } from '../support/async';

describe('a once action keeps its turn', () => {
  it.each([{}, { name: 'job', defer: true }])(
    'when runHookSync refuses it: %p',
    async (options) => {
      const { hooks } = await boot();
      let calls = 0;
      hooks.on(Ping, async () => void calls++, { once: true, ...options });
      expect(() => hooks.runHookSync(new Ping())).toThrow('Use `runHook`');
      await Promise.all([logOf(hooks), logOf(hooks)]);
      await hooks.drain();
      expect([calls, hooks.describe()]).toEqual([1, []]);
    },
  );

  it('when it cannot be built', async () => {
    const Once = action('once', { once: true });
    const useFactory = jest.fn(() => new Once()).mockImplementationOnce(() => raise(new Error()));
    const { hooks } = await boot([{ provide: Once, useFactory, scope: Scope.REQUEST }]);
    await failureOf(logOf(hooks));
    expect([await logOf(hooks), await logOf(hooks)]).toEqual([['once'], []]);
  });

  it('when an interceptor answers in its place', async () => {
    @HookInterceptor()
    class Gatekeeper {
      interceptAction = jest.fn((_, next) => next()).mockImplementationOnce(() => {});
    }
    const { hooks } = await boot([Gatekeeper, action('once', { once: true })]);
    expect([await logOf(hooks), await logOf(hooks), await logOf(hooks)]).toEqual([
      [],
      ['once'],
      [],
    ]);
  });

  it('when its hand-off fails', async () => {
    const handle = jest.fn();
    const { hooks } = await boot([job('job', { once: true }, handle)]);
    await failureOf(hooks.runHook(Object.assign(new Ping(), { handle })));
    await logOf(hooks);
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(1);
  });
});

it('a once action that has failed has had its turn', async () => {
  const { hooks } = await boot([action('once', { once: true }, () => raise('no'))]);
  await expect(logOf(hooks)).rejects.toBe('no');
  expect(await logOf(hooks)).toEqual([]);
});
