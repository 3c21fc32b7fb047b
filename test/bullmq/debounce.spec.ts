import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Queue } from 'bullmq';
import { HooksBullMqModule, HooksBullMqQueues } from 'nest-hooks/bullmq';
import { Debounces } from '../../lib/bullmq/debounce/debounces';
import { Producer } from '../../lib/bullmq/producer/producer';
import { boot, job, logs } from '../support/app';
import { failureOf, gate, raise, until } from '../support/async';
import { launch, tempDir } from '../support/process';
import { install } from './install';
import { isIdle, startRedis, type Redis } from './redis';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

class Edit {
  constructor(
    readonly version: number,
    readonly key = 'post',
  ) {}
}

let redis: Redis;
let queue: Queue;
beforeEach(async () => {
  redis = await startRedis();
  queue = redis.queue();
});

const idle = () => until(() => isIdle(queue), 60_000);

async function start({ wait = 0, work = (_version): unknown => 0, action = {}, ...options }: any) {
  const ran: number[] = [];
  const handle = async ({ version }) => void (ran.push(version), await work(version));
  const debounce = { key: ({ key }) => key, wait };
  const app = await boot(
    [job('reindex', { on: [Edit], debounce, ...action }, handle), job('plain', { on: [Plain] })],
    { defer: { queues: { exports: {} } } },
    [HooksBullMqModule.forRoot({ connection: redis.connection, ...options })],
  );
  const edit = async (...versions) => {
    for (const version of versions) await app.hooks.runHook(new Edit(version));
  };
  return { ...app, ran, edit };
}

class Plain {}

const debounceKeys = async () =>
  (await redis.cli('keys', '*debounce*')).split('\n').filter(Boolean);

/** The milliseconds that each of the debounce's keys has left. */
async function lifetimes() {
  const keys = await debounceKeys();
  expect(keys.length).toBeGreaterThan(0);
  return Promise.all(keys.map((key) => redis.cli('pttl', key).then(Number)));
}

/** A worker lets go of the keys just after Redis has removed the job. */
const expiringWithinAnHour = () =>
  until(async () => (await lifetimes()).every((ms) => ms > 0 && ms <= HOUR));

/** Does to the debounce's keys what the passing of this much time would. */
async function age(ms) {
  for (const key of await debounceKeys()) {
    await redis.cli('pexpire', key, `${Number(await redis.cli('pttl', key)) - ms}`);
  }
  const index = 'bull:nest-hooks:debounce:index';
  for (const key of (await redis.cli('zrange', index, '0', '-1')).split('\n').filter(Boolean)) {
    await redis.cli('zincrby', index, `${-ms}`, key);
  }
}

describe('what is stored', () => {
  it('is one delayed job for many edits, in the job format, with no key of the user', async () => {
    await (await start({ wait: 600_000 })).edit(1, 2, 3);
    expect((await queue.getJobs()).map(({ data }) => data)).toEqual([
      {
        version: 1,
        action: 'reindex',
        hook: 'Edit',
        payload: { json: { version: 3, key: 'post' } },
        debounce: { key: expect.stringMatching(/^[\da-f]{64}$/), rank: expect.any(Number) },
      },
    ]);
  });

  it('expires within an hour of the last job', async () => {
    await (await start({})).edit(1, 2, 3);
    await idle();
    await expiringWithinAnHour();
    expect((await lifetimes()).filter((ms) => ms <= 0 || ms > HOUR)).toEqual([]);
  });

  it('outlasts a long delay, and expires although the job is deleted', async () => {
    await (await start({ action: { delay: 90 * DAY } })).edit(1);
    await queue.drain(true);
    expect((await lifetimes()).filter((ms) => ms < 90 * DAY || ms > 120 * DAY)).toEqual([]);
  });

  it.each(['up', 'down'])(
    'keeps the order of the hand-offs, with Redis %s at first',
    async (state) => {
      if (state === 'down') await redis.kill();
      const add = jest.spyOn(Producer.prototype, 'add');
      const { hooks } = await start({ worker: false });
      const runs: Promise<unknown>[] = [];
      for (let index = 0; index < 30; index++) {
        runs.push(hooks.runHook(index % 2 ? new Plain() : new Edit(index, `${index}`)));
        if (state === 'down') await sleep(3);
      }
      if (state === 'down') await redis.start();
      await Promise.all(runs);
      const stored = await redis.cli('lrange', 'bull:nest-hooks:wait', '0', '-1');
      expect(stored.trim().split('\n').toReversed()).toEqual(add.mock.calls.map(([{ id }]) => id));
    },
  );
});

describe('when the outbox adds a job again', () => {
  function recordAdds() {
    const add = jest.spyOn(Producer.prototype, 'add');
    return (index) => (add.mock.contexts[index] as Producer).add(add.mock.calls[index][0]);
  }

  it.each([[[0]], [[1]], [[0, 1]], [[1, 0]]])('%j, the latest still runs, alone', async (order) => {
    const addAgain = recordAdds();
    await (await start({ worker: false, wait: 200 })).edit(1, 2);
    for (const index of order) await addAgain(index);
    const { ran } = await start({});
    await idle();
    expect(ran).toEqual([2]);
  });

  it('an older one does not run after the latest has', async () => {
    const addAgain = recordAdds();
    const { ran, edit } = await start({});
    for (const version of [1, 2]) await edit(version).then(idle);
    await addAgain(0);
    await idle();
    expect(ran).toEqual([1, 2]);
  });
});

describe('a hand-off that is cut short', () => {
  it('before its job is stored leaves the older job to run', async () => {
    const { edit } = await start({ worker: false });
    await edit(1);
    jest.spyOn(Queue.prototype, 'add').mockRejectedValueOnce(new Error('cut'));
    await failureOf(edit(2));
    const { ran } = await start({});
    await idle();
    expect(ran).toEqual([1]);
  });

  it('after its job is stored still ends on that job', async () => {
    await (await start({ worker: false, wait: 600_000 })).edit(1);
    const { ran, edit } = await start({});
    jest.spyOn(Debounces.prototype, 'replace').mockRejectedValueOnce(new Error('cut'));
    await failureOf(edit(2));
    await until(() => ran.length);
    await queue.promoteJobs();
    await idle();
    expect(ran).toEqual([2]);
  });
});

describe('an older job', () => {
  it('that fails while a newer one waits is not retried', async () => {
    const release = gate();
    const { ran, edit, reported } = await start({
      action: { retry: { attempts: 3, delay: 600_000 } },
      work: (version) => version === 1 && release.then(() => raise('no')),
    });
    await edit(1);
    await until(() => ran.length);
    await edit(2);
    release.open();
    await idle();
    expect([ran, reported, await queue.getFailedCount()]).toEqual([[1, 2], [], 0]);
  });

  it('that has failed for good is kept, and skipped if it is retried', async () => {
    const { ran, edit } = await start({
      jobOptions: { removeOnComplete: false },
      work: (version) => version === 1 && raise('no'),
    });
    for (const version of [1, 2]) await edit(version).then(idle);
    expect(Math.min(...(await lifetimes()))).toBeGreaterThan(29 * DAY);
    const [failed] = await queue.getFailed();
    await failed.retry();
    await idle();
    expect([ran, (await queue.getJob(failed.id!))!.returnvalue]).toEqual([[1, 2], 'replaced']);
  });

  it('holds its key although the action has moved to another queue', async () => {
    const release = gate();
    const { ran, edit } = await start({ work: (version) => version === 1 && release });
    await edit(1);
    await until(() => ran.length);
    await (await start({ worker: false, action: { queue: 'exports' } })).edit(2);
    const moved = redis.queue('nest-hooks.exports');
    await until(() => moved.getDelayedCount());
    expect(ran).toEqual([1]);
    release.open();
    await until(() => ran.length === 2);
  });

  it('costs the job that waits for it no attempt and no start', async () => {
    const release = gate();
    const claim = jest.spyOn(Debounces.prototype, 'claim');
    const { ran, edit } = await start({
      workerOptions: { maxStartedAttempts: 2 },
      work: (version) => version === 1 && release,
    });
    await edit(1);
    await until(() => ran.length);
    await edit(2);
    await until(() => claim.mock.calls.length >= 5);
    release.open();
    await idle();
    expect([ran, logs.error]).toEqual([[1, 2], []]);
  });
});

describe('a replaced job does not run, long after the latest has,', () => {
  it.each([
    ['fails', (remove) => remove.mockRejectedValueOnce(new Error('cut'))],
    ['is refused', (remove) => remove.mockResolvedValueOnce(0)],
  ])('if its removal %s', async (_, spoil) => {
    const { ran, edit } = await start({
      action: { delay: ({ version }) => (version === 1 ? DAY : 0) },
    });
    await edit(1);
    spoil(jest.spyOn(Queue.prototype, 'remove'));
    await edit(2);
    await until(async () => ran.length && (await queue.getActiveCount()) === 0);
    await age(DAY);
    await queue.promoteJobs();
    await idle();
    expect(ran).toEqual([2]);
    await expiringWithinAnHour();
  });

  it('if it was kept as completed, and is retried', async () => {
    const { ran, edit } = await start({ jobOptions: { removeOnComplete: false } });
    await edit(1).then(idle);
    const [first] = await queue.getCompleted();
    await edit(2).then(idle);
    await age(DAY);
    await first.retry('completed');
    await idle();
    expect(ran).toEqual([1, 2]);
  });

  it('if it has been in the failed set for months', async () => {
    const { ran, edit } = await start({ work: (version) => version === 1 && raise('no') });
    for (const version of [1, 2]) await edit(version).then(idle);
    for (let round = 0; round < 3; round++) {
      await age(25 * DAY);
      const { app } = await start({});
      await until(async () => Math.min(...(await lifetimes())) > 29 * DAY);
      await app.close();
    }
    await queue.retryJobs();
    await idle();
    expect(ran).toEqual([1, 2]);
  });
});

describe("a key's state", () => {
  it('expires within an hour of a job that is removed when it fails', async () => {
    const { edit, reported } = await start({
      jobOptions: { removeOnFail: true },
      work: () => raise('no'),
    });
    await edit(1).then(idle);
    await expiringWithinAnHour();
    expect(reported).toHaveLength(1);
  });

  it('lists only the latest of many delayed jobs', async () => {
    await (await start({ wait: DAY })).edit(1, 2, 3);
    const open = (await debounceKeys()).find((key) => key.endsWith(':open'))!;
    const [{ id }] = await queue.getDelayed();
    expect((await redis.cli('smembers', open)).trim()).toBe(id);
  });

  it.each([
    ['drains', () => queue.drain(true)],
    ['obliterates', () => queue.obliterate()],
  ])('is let go at the next review, when another tool %s the queue', async (_, empty) => {
    const { hooks } = await start({ worker: false });
    const edits = Array.from({ length: 1200 }, (_, version) => new Edit(version));
    await Promise.all(edits.map((edit) => hooks.runHook(edit)));
    await empty();
    await age(DAY);
    await start({});
    await expiringWithinAnHour();
    await age(HOUR);
    expect(await debounceKeys()).toEqual([]);
  });

  it.each(['bull', 'a[b]*\\'])(
    'is deleted by obliterate(), under the prefix %s',
    async (prefix) => {
      const { app, hooks, ran } = await start({
        prefix,
        action: { delay: ({ version }) => version * DAY },
      });
      const edits = Array.from({ length: 600 }, (_, version) => new Edit(version, `${version}`));
      await Promise.all(edits.map((edit) => hooks.runHook(edit)));
      await until(() => ran.length);
      await app.get(HooksBullMqQueues).get().obliterate({ force: true });
      expect(await debounceKeys()).toEqual([]);
    },
  );

  it('outlives the obliteration of one queue, for its job in another', async () => {
    await (await start({ worker: false, action: { queue: 'exports' } })).edit(1);
    const { app, edit } = await start({ worker: false });
    await edit(2);
    await app.get(HooksBullMqQueues).get().obliterate();
    await age(2 * HOUR);
    const { ran } = await start({});
    const exports = redis.queue('nest-hooks.exports');
    await until(() => isIdle(exports));
    expect(ran).toEqual([]);
  });
});

describe('what release 0.1 has left in Redis', () => {
  const key = createHash('sha256').update('["reindex","post"]').digest('hex');
  const state = `bull:nest-hooks:debounce:${key}`;

  beforeEach(async () => {
    const rank = Date.now();
    for (const version of [1, 2]) {
      const payload = { json: { version, key: 'post' } };
      const debounce = { key, rank: rank + version };
      const data = { version: 1, action: 'reindex', hook: 'Edit', payload, debounce };
      const jobId = `job-${version}`;
      await queue.add('reindex', data, { jobId, removeOnComplete: true, removeOnFail: false });
      await redis.cli('zadd', `${state}:ranks`, `${debounce.rank}`, jobId);
      await redis.cli('sadd', `${state}:open`, jobId);
    }
    const place = ['queue', 'nest-hooks', 'id', 'job-2', 'base', 'bull:nest-hooks:'];
    await redis.cli('hset', state, 'rank', `${rank + 2}`, ...place);
    for (const name of await debounceKeys()) await redis.cli('pexpire', name, `${30 * DAY}`);
  });

  it.each([
    ['runs its latest job alone', [], [2]],
    ['is replaced by a newer job', [3], [3]],
  ])('%s', async (_, newer, expected) => {
    await (await start({ worker: false })).edit(...newer);
    const { ran } = await start({});
    await idle();
    await expiringWithinAnHour();
    expect(ran).toEqual(expected);
  });

  it('is deleted by obliterate()', async () => {
    const { app } = await start({ worker: false });
    await app.get(HooksBullMqQueues).get().obliterate();
    expect(await debounceKeys()).toEqual([]);
  });
});

it('a worker that cannot ask for the key asks again, at the cost of no attempt', async () => {
  jest.spyOn(Debounces.prototype, 'claim').mockRejectedValueOnce(new Error('no answer'));
  const { ran, edit } = await start({});
  await edit(1);
  await idle();
  expect([ran, logs.error]).toEqual([[1], [expect.stringContaining('no answer')]]);
});

describe('with two worker processes', () => {
  const installed = install();
  let EVENTS: string;
  beforeEach(() => writeFileSync((EVENTS = join(tempDir(), 'events')), ''));

  async function startWorker(env = {}) {
    const worker = launch(process.execPath, [join(installed, 'debounce-worker.mjs')], {
      REDIS_URL: redis.connection.url,
      EVENTS,
      ...env,
    });
    await worker.waitFor(/ready/);
    return worker;
  }
  const eventsOf = (key) =>
    readFileSync(EVENTS, 'utf8')
      .split('\n')
      .filter((line) => line.startsWith(`${key} `))
      .map((line) => line.slice(key.length + 1));

  it('the jobs of a key never overlap, never go back, and end on the latest', async () => {
    const workers = await Promise.all([startWorker(), startWorker()]);
    const { hooks } = await start({ worker: false });
    const keys = ['a', 'b', 'c', 'd'];
    for (let version = 1; version <= 100; version++) {
      await Promise.all(keys.map((key) => hooks.runHook(new Edit(version, key))));
      await sleep(version % 15);
    }
    await idle();
    for (const events of keys.map(eventsOf)) {
      const versions = new Set(events.map((event) => Number(event.split(' ')[1])));
      const rising = [...versions].toSorted((a, b) => a - b);
      expect(events).toEqual(rising.flatMap((at) => [`start ${at}`, `end ${at}`]));
      expect(rising.at(-1)).toBe(100);
    }
    for (const worker of workers)
      expect(await worker.kill('SIGTERM')).toEqual({ status: 0, output: 'ready\n' });
  });

  it.each([
    ['a newer job runs in its place', [2, 3], 3],
    ['the job runs again if it is the latest', [], 1],
  ])('when one is killed in a job, %s', async (_, newer, last) => {
    const doomed = await startWorker({ HANG_AT: 1 });
    const { edit } = await start({ worker: false });
    await edit(1);
    await doomed.waitFor(/hanging/);
    const survivor = await startWorker();
    await edit(...newer);
    // Longer than the lock, which the worker has to renew.
    await sleep(3500);
    expect(eventsOf('post')).toEqual(['start 1']);

    await doomed.kill('SIGKILL');
    await idle();
    expect(eventsOf('post')).toEqual(['start 1', `start ${last}`, `end ${last}`]);
    await expiringWithinAnHour();
    expect((await lifetimes()).filter((ms) => ms <= 0 || ms > HOUR)).toEqual([]);
    expect((await survivor.kill('SIGTERM')).status).toBe(0);
  });
});
