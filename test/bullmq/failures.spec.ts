import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { HookHandOffError } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { boot, job, logs, Ping } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { launch, tempDir } from '../support/process';
import { install } from './install';
import { isIdle, startRedis, type Redis } from './redis';

const installed = install();
let redis: Redis;
beforeEach(async () => void (redis = await startRedis()));

const start = (handle, options = {}) =>
  boot([job('work', {}, handle)], {}, [
    HooksBullMqModule.forRoot({ connection: redis.connection, ...options }),
  ]);
const ping = (id) => Object.assign(new Ping(), { id });
const startWorker = (env = {}) =>
  launch(process.execPath, [join(installed, 'worker.mjs')], {
    REDIS_URL: redis.connection.url,
    ...env,
  });

it('of 2,000 jobs on two workers, each is done although one worker is killed midway', async () => {
  const DONE = join(tempDir(), 'done');
  const [doomed, survivor] = [{ HANG_FROM: 1000 }, {}].map((env) => startWorker({ DONE, ...env }));
  await Promise.all([doomed.waitFor(/ready/), survivor.waitFor(/ready/)]);

  const { hooks } = await start(() => {}, { worker: false });
  const ids = Array.from({ length: 2000 }, (_, id) => id);
  const handedOff = Promise.all(ids.map((id) => hooks.runHook(ping(id))));
  await doomed.waitFor(/hanging/);
  await doomed.kill('SIGKILL');
  await handedOff;

  const queue = redis.queue();
  await until(() => isIdle(queue), 60_000);
  expect(new Set(readFileSync(DONE, 'utf8').trim().split('\n').map(Number))).toEqual(new Set(ids));
  expect(await queue.getFailedCount()).toBe(0);
  expect(await survivor.kill('SIGTERM')).toEqual({ status: 0, output: 'ready\n' });
});

it('a job that stalls too often is kept as failed, and reported', async () => {
  const doomed = startWorker({ HANG_FROM: 0 });
  await (await start(() => {}, { worker: false })).hooks.runHook(ping(1));
  await doomed.waitFor(/hanging/);
  await doomed.kill('SIGKILL');

  const { reported } = await start(() => {}, {
    workerOptions: { stalledInterval: 500, maxStalledCount: 0 },
  });
  await until(() => reported.length);
  expect(reported).toMatchObject([
    { action: 'work', error: { message: expect.stringContaining('stalled') } },
  ]);
  expect(await redis.queue().getFailedCount()).toBe(1);
});

describe('with the default maxStalledCount', () => {
  const workerOptions = { lockDuration: 1500, stalledInterval: 200 };

  async function crashInOneJob(crashes) {
    await (await start(() => {}, { worker: false })).hooks.runHook(ping(1));
    for (let count = 0; count < crashes; count++) {
      const doomed = startWorker({ HANG_FROM: 0, WORKER_OPTIONS: JSON.stringify(workerOptions) });
      await doomed.waitFor(/hanging/);
      await doomed.kill('SIGKILL');
    }
  }

  it('a job that was running in four crashes still runs, as its first attempt', async () => {
    await crashInOneJob(4);
    const handle = jest.fn();
    const { reported } = await start(handle, { workerOptions });
    const queue = redis.queue();
    await until(() => isIdle(queue));
    expect([handle.mock.calls.map(([, { attempt }]) => attempt), reported]).toEqual([[1], []]);
  });

  it('the fifth crash fails it, with the cure, and it runs when it is retried', async () => {
    await crashInOneJob(5);
    const handle = jest.fn();
    const { reported } = await start(handle, { workerOptions });
    await until(() => reported.length);
    const [failed] = await redis.queue().getFailed();
    const error = { code: 'HOOKS_LIMIT', message: expect.stringContaining('maxStalledCount') };
    expect(reported).toMatchObject([{ action: 'work', hookName: 'Ping', jobId: failed.id, error }]);
    expect(handle).not.toHaveBeenCalled();

    await failed.retry();
    await until(() => handle.mock.calls.length);
  });
});

describe.each(['kill', 'freeze'] as const)('when Redis is lost by a %s', (lose) => {
  it.each(['before', 'after'])(
    '%s the boot, a hand-off fails within 5 s and the app shuts down',
    async (when) => {
      if (when === 'before') await redis[lose]();
      const { app, hooks } = await start(() => {});
      if (when === 'after') await hooks.runHook(ping(0)).then(redis[lose]);

      const limit = gate();
      const timer = setTimeout(limit.open, 5000, 'still waiting');
      const error = await Promise.race([failureOf(hooks.runAround(ping(1), () => 'saved')), limit]);
      clearTimeout(timer);
      expect(error).toBeInstanceOf(HookHandOffError);
      expect(error).toMatchObject({
        result: 'saved',
        actions: ['work'],
        cause: { code: 'HOOKS_QUEUE_UNAVAILABLE' },
      });
      await app.close();
      expect(logs.error.length).toBeLessThan(6);
    },
  );

  it('the process ends by itself once its app has closed', async () => {
    const worker = startWorker();
    await worker.waitFor(/ready/);
    const queue = redis.queue();
    await until(() => queue.getWorkersCount());
    await redis[lose]();
    expect((await worker.kill('SIGTERM')).status).toBe(0);
  });
});

it('after a restart of Redis, stored jobs run, and the same app hands off new ones', async () => {
  const done: number[] = [];
  const release = gate();
  const { hooks } = await start(({ id }) => release.then(() => done.push(id)), {
    concurrency: 1,
    workerOptions: { lockDuration: 3000, stalledInterval: 1000 },
  });
  for (const id of [1, 2, 3]) await hooks.runHook(ping(id));
  await redis.kill();
  await expect(hooks.runHook(ping('refused'))).rejects.toThrow(HookHandOffError);

  await redis.start();
  release.open();
  await hooks.runHook(ping(4));
  const queue = redis.queue();
  await until(() => isIdle(queue), 60_000);
  expect(new Set(done)).toEqual(new Set([1, 2, 3, 4]));
});

it('an app that starts before Redis works once it is there', async () => {
  await redis.kill();
  const done = gate();
  const { hooks } = await start(({ id }) => done.open(id));
  const run = hooks.runHook(ping(1));
  await redis.start();
  await run;
  expect(await done).toBe(1);
});

it('a burst of hand-offs before the connection is ready is stored whole', async () => {
  await redis.kill();
  const { hooks } = await start(() => {}, { worker: false });
  const runs = Array.from({ length: 3000 }, (_, id) => hooks.runHook(ping(id)));
  await Promise.all([redis.start(), ...runs]);
  expect(await redis.queue().getWaitingCount()).toBe(3000);
});

it('the sample indexes a post through BullMQ when REDIS_URL is set', async () => {
  const env = { PORT: '0', DATA_DIR: tempDir(), REDIS_URL: redis.connection.url };
  const blog = launch(process.execPath, [join(installed, 'sample/dist/main.js')], env);
  const [origin] = await blog.waitFor(/http:\/\/127\.0\.0\.1:\d+/);
  const post = (path, json) =>
    fetch(origin + path, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(json),
    });
  const queue = redis.queue();
  await queue.pause();
  await post('/followers', { email: 'reader@example.com' });
  await post('/posts', { title: 'Hello', body: 'Text' });
  // The sample's jobs go through the outbox, so they reach the queue after the response.
  await until(async () => (await queue.getJobs()).some(({ name }) => name === 'index-post'));
  const get = async (path) => (await fetch(origin + path)).json() as Promise<unknown[]>;
  // The transactional one stays in the table, and runs from there.
  await until(async () => (await get('/notifications')).length === 1);
  expect(await get('/search/text')).toEqual([]);

  await queue.resume();
  await until(() => isIdle(queue));
  expect(await get('/search/text')).toEqual(['hello']);
});
