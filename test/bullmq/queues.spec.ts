import { Injectable } from '@nestjs/common';
import { Queue } from 'bullmq';
import { HooksModule } from 'nest-hooks';
import { HooksBullMqModule, HooksBullMqQueues } from 'nest-hooks/bullmq';
import { boot, compile, job, logOf, logs, moduleOf } from '../support/app';
import { turn, until } from '../support/async';
import { startRedis, type Redis } from './redis';

let redis: Redis;
beforeEach(async () => void (redis = await startRedis()));

const defer = { queues: { exports: {} } };
const bullmq = (options = {}) =>
  HooksBullMqModule.forRoot({ connection: redis.connection, ...options });

@Injectable()
class Dashboard {
  readonly names: string[];

  constructor(queues: HooksBullMqQueues) {
    this.names = queues.all().map(({ name }) => name);
  }
}
const feature = () => moduleOf('Feature', { providers: [Dashboard] });

describe('HooksBullMqQueues', () => {
  it("gives BullMQ's own queues, which hold the app's jobs", async () => {
    const { app, hooks } = await boot(
      [job('mail'), job('export', { queue: 'exports' })],
      { defer },
      [bullmq({ worker: false })],
    );
    await logOf(hooks);
    const queues: HooksBullMqQueues = app.get(HooksBullMqQueues);
    expect(queues.get()).toBeInstanceOf(Queue);
    expect(queues.get('default')).toBe(queues.all()[0]);
    expect(await queues.get().getWaiting()).toMatchObject([{ name: 'mail' }]);
    expect(await queues.get('exports').getWaiting()).toMatchObject([{ name: 'export' }]);
    expect(() => queues.get('export')).toThrow(
      'there is no queue `export`. The queues are `default`, `exports`.',
    );
  });

  it('is whole in a constructor of any module, however late the options come', async () => {
    const useFactory = () => turn().then(() => ({ defer }));
    const { app } = await compile({
      imports: [feature(), bullmq(), HooksModule.forRootAsync({ useFactory })],
    });
    expect(app.get(Dashboard).names).toEqual(['nest-hooks', 'nest-hooks.exports']);
  });

  it('needs no HooksModule, and is closed with an app that never started', async () => {
    const { app } = await compile({ imports: [feature(), bullmq()] });
    const clients = async () => /connected_clients:(\d+)/.exec(await redis.cli('info'))![1];
    expect(app.get(Dashboard).names).toEqual(['nest-hooks']);
    await until(async () => (await clients()) === '2');
    await app.close();
    await until(async () => (await clients()) === '1');
  });
});

describe('with enabled: false', () => {
  it('jobs run in process, there are no queues, and no connection is opened', async () => {
    const handle = jest.fn();
    const { app, hooks } = await boot([job('export', { queue: 'exports' }, handle)], { defer }, [
      bullmq({ enabled: false }),
      feature(),
    ]);
    await logOf(hooks);
    await hooks.drain();
    expect([handle.mock.calls.length, app.get(Dashboard).names]).toEqual([1, []]);
    expect(() => app.get(HooksBullMqQueues).get()).toThrow('has `enabled: false`');
    await app.close();
    expect(await redis.cli('info', 'stats')).toMatch(/total_connections_received:1\s/);
  });

  it('no connection is needed, as it otherwise is', async () => {
    const root = (enabled) =>
      HooksBullMqModule.forRootAsync({ useFactory: (): any => ({ enabled }) });
    expect(await logOf((await boot([job('job')], {}, [root(false)])).hooks)).toEqual([]);
    await expect(boot([], {}, [root(true)])).rejects.toThrow('Pass one, or `enabled: false`');
  });

  it.each([
    [false, 0],
    [true, 1],
  ])(
    'an app that is not initialised, with enabled: %s, gets %i warnings',
    async (enabled, count) => {
      jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'setTimeout'] });
      try {
        await compile({ imports: [bullmq({ enabled })] });
        jest.advanceTimersByTime(60_000);
      } finally {
        jest.useRealTimers();
      }
      expect(logs.warn).toHaveLength(count);
    },
  );
});
