import { Worker } from 'bullmq';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { behavesAsABackEnd } from '../jobs/back-end';
import { schedulesAndCarries } from '../jobs/scheduling';
import { snoozesAndReleases } from '../jobs/snoozing';
import { boot, compile, job, logOf, logs, moduleOf, Ping } from '../support/app';
import { gate, never, raise, turn, until, whenAborted } from '../support/async';
import { JOB_V1, ORDER, OrderPlacedHook } from '../support/job-v1';
import { isIdle, startRedis, type Redis } from './redis';

let redis: Redis;
let queue: ReturnType<Redis['queue']>;
let exportsQueue: typeof queue;
let serial = 0;

beforeAll(async () => void (redis = await startRedis()));
beforeEach(() => {
  queue = redis.queue(`queue-${++serial}`);
  exportsQueue = redis.queue(`${queue.name}.exports`);
});

const bullmq = (options = {}) =>
  HooksBullMqModule.forRoot({ connection: redis.connection, queueName: queue.name, ...options });
const start = (providers, options = {}, hooksOptions = {}) =>
  boot(providers, hooksOptions, [bullmq(options)]);
const idle = () => until(() => isIdle(queue));

const backEnd = {
  imports: (options) => [bullmq(options)],
  isIdle: async () => (await isIdle(queue)) && isIdle(exportsQueue),
};
behavesAsABackEnd(backEnd);
schedulesAndCarries(backEnd);
snoozesAndReleases(backEnd);

describe('on BullMQ', () => {
  it('a run resolves once its job is stored, and worker: false leaves it there', async () => {
    const handle = jest.fn();
    const { app, hooks } = await start([job('mail', {}, handle)], { worker: false });
    await logOf(hooks);
    expect(await queue.getWaiting()).toMatchObject([
      {
        name: 'mail',
        data: { version: 1, action: 'mail', hook: 'Ping', payload: { json: { log: [] } } },
      },
    ]);
    await app.close();
    expect(handle).not.toHaveBeenCalled();
  });

  it('a burst is stored whole and in order, although the app closes at once', async () => {
    const { app, hooks } = await start([job('mail')], { worker: false });
    const ids = Array.from({ length: 450 }, (_, id) => id);
    const runs = ids.map((id) => hooks.runHook(Object.assign(new Ping(), { id })));
    await Promise.all([app.close(), ...runs]);
    expect((await queue.getWaiting()).map(({ data }) => data.payload.json.id)).toEqual(ids);
  });

  it('a stored version 1 job runs, but not before every module has started', async () => {
    const events: unknown[] = [];
    await queue.add(JOB_V1.action, JOB_V1);
    const onApplicationBootstrap = async () => {
      await new Promise((resolve) => setTimeout(resolve, 200));
      events.push('started');
    };
    await start([
      job('send-receipt', { on: [OrderPlacedHook] }, ({ order }) => void events.push(order)),
      { provide: 'slow', useValue: { onApplicationBootstrap } },
    ]);
    await idle();
    expect(events).toEqual(['started', ORDER]);
  });

  it('when one of two actions keeps failing, it is kept, and the other has run once and is gone', async () => {
    const fine = jest.fn();
    const failing = jest.fn(() => raise(new Error('no route to mail server')));
    const { hooks } = await start([
      job('failing', { retry: { attempts: 4 } }, failing),
      job('fine', {}, fine),
    ]);
    await logOf(hooks);
    await idle();
    expect([failing.mock.calls.length, fine.mock.calls.length]).toEqual([4, 1]);
    expect(await queue.getCompletedCount()).toBe(0);
    expect(await queue.getFailed()).toMatchObject([
      { name: 'failing', failedReason: 'no route to mail server' },
    ]);
  });

  it("BullMQ holds a job back for its action's retry.delay", async () => {
    const retry = { attempts: 2, delay: 600_000 };
    const { hooks } = await start([job('job', { retry }, () => raise('no'))]);
    await logOf(hooks);
    await until(() => queue.getDelayedCount());
    expect(await queue.getDelayed()).toMatchObject([{ delay: 600_000 }]);
  });

  it('in a rolling deploy, a job that an old worker does not know is kept, and runs when retried', async () => {
    const handle = jest.fn();
    const old = await start([]);
    const producer = await start([job('new', {}, handle)], { worker: false });
    await logOf(producer.hooks);
    await idle();
    await old.app.close();
    const [failed] = await queue.getFailed();
    expect(failed.failedReason).toContain('needs the deferred action `new`');
    expect(old.reported).toMatchObject([
      { action: 'new', error: { code: 'HOOKS_UNKNOWN_ACTION' } },
    ]);

    await start([job('new', {}, handle)]);
    await failed.retry('failed', { resetAttemptsMade: true });
    await idle();
    expect(handle.mock.calls.map(([, { attempt }]) => attempt)).toEqual([1]);
    expect(await queue.getFailedCount()).toBe(0);
  });

  it.each([
    ['its retry', { retry: { attempts: 3, delay: 600_000 } }, undefined],
    ["BullMQ's back-off", {}, { attempts: 3, backoff: { type: 'fixed', delay: 600_000 } }],
    ['no back-off', {}, { attempts: 3 }],
  ])(
    'in a rolling deploy, an old worker costs a job with %s one attempt and a pause',
    async (_, options, jobOptions) => {
      const handle = jest.fn();
      const old = await start([]);
      const producer = await start([job('new', options)], { worker: false, jobOptions });
      await logOf(producer.hooks);
      await until(() => queue.getDelayedCount());
      await old.app.close();
      const [paused] = await queue.getDelayed();
      expect(paused).toMatchObject({ delay: 5000, attemptsMade: 1 });
      expect(paused.opts.backoff).not.toEqual({ type: 'fixed', delay: 5000 });

      await start([job('new', options, handle)]);
      await idle();
      expect(handle.mock.calls.map(([, { attempt }]) => attempt)).toEqual([2]);
      expect(old.reported).toEqual([]);
    },
  );

  it('a named queue is a queue of its own, and its jobs run after their action has moved', async () => {
    const defer = { queues: { exports: {} } };
    const before = [job('in'), job('out', { queue: 'exports' })];
    await logOf((await start(before, { worker: false }, { defer })).hooks);
    expect(await queue.getWaiting()).toMatchObject([{ name: 'in' }]);
    expect(await exportsQueue.getWaiting()).toMatchObject([{ name: 'out' }]);

    const handle = jest.fn();
    await start([job('in', { queue: 'exports' }, handle), job('out', {}, handle)], {}, { defer });
    await until(backEnd.isIdle);
    expect(handle).toHaveBeenCalledTimes(2);
  });

  it("a named queue with no concurrency has the module's", async () => {
    const release = gate();
    const handle = jest.fn(() => release);
    const { hooks } = await start(
      [job('job', { queue: 'exports' }, handle)],
      { concurrency: 3 },
      { defer: { queues: { exports: {} } } },
    );
    for (let count = 0; count < 8; count++) await logOf(hooks);
    await until(() => handle.mock.calls.length >= 3);
    expect(await exportsQueue.getJobCounts()).toMatchObject({ active: 3, waiting: 5 });
    release.open();
  });

  it('a job that cannot be read stays in the failed set, untouched, with the reason', async () => {
    await start([]);
    await queue.add('foreign', { to: 'somebody' }, { attempts: 3 });
    await idle();
    expect(await queue.getFailed()).toMatchObject([
      {
        data: { to: 'somebody' },
        attemptsMade: 1,
        failedReason: expect.stringContaining('not in the job format'),
      },
    ]);
  });

  it('at shutdown a worker finishes the job that it holds, and takes no other', async () => {
    const release = gate();
    const handle = jest.fn(() => release);
    const { app, hooks } = await start([job('job', {}, handle)], { concurrency: 1 });
    for (let count = 0; count < 3; count++) await logOf(hooks);
    await until(() => handle.mock.calls.length);
    const closing = app.close();
    await turn();
    release.open();
    await closing;
    expect(handle).toHaveBeenCalledTimes(1);
    expect(await queue.getJobCounts('waiting', 'active')).toMatchObject({ waiting: 2, active: 0 });
  });

  it('an idle worker takes no job once the shutdown has begun', async () => {
    const handle = jest.fn();
    const onModuleDestroy = () =>
      logOf(hooks).then(() => new Promise((resolve) => setTimeout(resolve, 100)));
    const { app, hooks } = await start([
      job('job', {}, handle),
      { provide: 'x', useValue: { onModuleDestroy } },
    ]);
    await logOf(hooks);
    await idle();
    await app.close();
    expect([handle.mock.calls.length, await queue.getWaitingCount()]).toEqual([1, 1]);
  });

  it('a job that is aborted at drainTimeout goes back to the queue, with its attempts', async () => {
    const stuck = jest.fn(never);
    const { app, hooks } = await start([job('job', {}, stuck)], {}, { defer: { drainTimeout: 0 } });
    await logOf(hooks);
    await until(() => stuck.mock.calls.length);
    await app.close();

    const attempts: number[] = [];
    await start([job('job', {}, (_, { attempt }) => void attempts.push(attempt))]);
    await idle();
    expect(attempts).toEqual([1]);
  });

  it('a job that a shutdown aborts gets a warning that it will run again', async () => {
    const handle = jest.fn((_, { signal }) => whenAborted(signal).then(raise));
    const root = { onError: undefined, defer: { drainTimeout: 0 } };
    const { app, hooks } = await start([job('job', {}, handle)], {}, root);
    await logOf(hooks);
    await until(() => handle.mock.calls.length);
    await app.close();
    expect([logs.error, await queue.getWaitingCount()]).toEqual([[], 1]);
    expect(logs.warn).toEqual([expect.stringMatching(/^`job` had not finished.* will run again/)]);
  });

  it("BullMQ's RateLimitError puts a job back, with no attempt counted and no report", async () => {
    const calls: number[][] = [];
    const undo = jest.fn();
    const handle = async (_, { attempt, onRollback }) => {
      onRollback(undo);
      if (calls.push([attempt, Date.now()]) > 1) return;
      await queue.rateLimit(200);
      throw Worker.RateLimitError();
    };
    const workerOptions = { limiter: { max: 100, duration: 10 } };
    const { hooks, reported } = await start([job('job', {}, handle)], { workerOptions });
    await logOf(hooks);
    await until(() => calls.length === 2);
    await idle();
    expect(calls.map(([attempt]) => attempt)).toEqual([1, 1]);
    expect(calls[1][1] - calls[0][1]).toBeGreaterThanOrEqual(190);
    expect([undo.mock.calls.length, reported, await queue.getFailedCount()]).toEqual([1, [], 0]);
  });

  it.each([
    ['its renewal fails', { lockDuration: 30_000, lockRenewTime: 50 }],
    ['the same worker takes it again', { stalledInterval: 50 }],
  ])('a job that has lost its lock is aborted when %s', async (_, workerOptions) => {
    const [started, undone] = [gate(), gate()];
    const handle = jest.fn().mockImplementationOnce((_, { jobId, signal, onRollback }) => {
      onRollback(undone.open);
      started.open(jobId);
      return whenAborted(signal).then(raise);
    });
    const first = await start([job('job', {}, handle)], { workerOptions });
    await logOf(first.hooks);
    await redis.cli('del', `${queue.toKey(await started)}:lock`);
    expect(await undone).toMatchObject({
      code: 'HOOKS_ABANDONED',
      message: expect.stringContaining('has lost its lock'),
    });

    await redis.cli('del', queue.toKey('stalled-check'));
    await start([job('job', {}, handle)], { workerOptions: { stalledInterval: 50 } });
    await idle();
    expect(handle.mock.calls.map(([, { attempt }]) => attempt)).toEqual([1, 1]);
    expect([first.reported, await queue.getFailedCount()]).toEqual([[], 0]);
  });

  it.each([{ ordered: { key: String } }, { transactional: true }])(
    '%p needs the outbox, at the boot and in on()',
    async (options) => {
      const cure = 'does not work with BullMQ alone. Import `HooksOutboxModule` too';
      await expect(start([job('job', options)])).rejects.toThrow(cure);
      const { hooks } = await start([]);
      expect(() => hooks.on(Ping, String, { name: 'a', defer: true, ...options })).toThrow(cure);
    },
  );

  it("BullMQ's own options pass through", async () => {
    const prefixed = redis.queue(queue.name, 'app');
    const backoffStrategy = jest.fn(() => 1);
    const { hooks } = await start(
      [job('job', {}, (_, { attempt }) => attempt === 2 || raise('no'))],
      {
        prefix: 'app',
        jobOptions: { attempts: 2, backoff: { type: 'mine' }, removeOnComplete: false },
        workerOptions: { name: 'first', settings: { backoffStrategy } },
      },
    );
    await logOf(hooks);
    await until(() => prefixed.getCompletedCount());
    expect(await prefixed.getCompleted()).toMatchObject([{ processedBy: 'first' }]);
    expect(backoffStrategy).toHaveBeenCalledTimes(1);
  });

  it("a client of the app's own is used, and left open", async () => {
    const { Redis: Client } = await import('ioredis');
    const connection = new Client(redis.connection.url, { maxRetriesPerRequest: null });
    const handle = jest.fn();
    const { app, hooks } = await start([job('job', {}, handle)], { connection });
    await logOf(hooks);
    await idle();
    await app.close();
    expect([handle.mock.calls.length, await connection.quit(), logs.error]).toEqual([1, 'OK', []]);
  });
});

describe('HooksBullMqModule', () => {
  it('takes its options from other providers, and needs no HooksModule beside it', async () => {
    const url = { provide: 'url', useValue: redis.connection.url };
    const root = HooksBullMqModule.forRootAsync({
      imports: [moduleOf('Config', { providers: [url], exports: ['url'] })],
      inject: ['url'],
      useFactory: async (url) => ({ connection: { url }, queueName: queue.name }),
    });
    const { hooks } = await compile({ imports: [root], providers: [job('job')] });
    await hooks.runHook(new Ping());
    expect(await queue.getWaitingCount()).toBe(1);
  });

  it.each([
    ['connection', { connection: 'redis://127.0.0.1' }],
    ['queueName', { queueName: 'a:b' }],
    ['concurrency', { concurrency: 0 }],
    ['jobOptions', { jobOptions: { jobId: 'same' } }],
    ['workerOptions', { workerOptions: { autorun: false } }],
  ])('refuses a bad %s', (name, options) => {
    expect(() => bullmq(options)).toThrow(`\`${name}\` must be`);
  });

  it('must be imported once, with a connection', async () => {
    await expect(boot([], {}, [HooksBullMqModule])).rejects.toThrow('it has no connection');
    await expect(boot([], {}, [bullmq(), bullmq()])).rejects.toThrow('called more than once');
  });
});
