import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { boot, job, logOf, logs } from '../support/app';
import { never, raise, until } from '../support/async';
import { isIdle, startRedis, type Redis } from './redis';

let redis: Redis;
let queue: ReturnType<Redis['queue']>;
let serial = 0;

beforeAll(async () => void (redis = await startRedis()));
beforeEach(() => void (queue = redis.queue(`queue-${++serial}`)));

const start = (action, options = {}) =>
  boot([action], { defer: { drainTimeout: 0 } }, [
    HooksBullMqModule.forRoot({ connection: redis.connection, queueName: queue.name, ...options }),
  ]);
const idle = () => until(() => isIdle(queue));
const failing = (options = {}) => job('work', options, () => raise(new Error('no')));

async function runThree({ hooks }) {
  for (let count = 0; count < 3; count++) await logOf(hooks);
}

describe.each([
  ['removeOnComplete', 'completed', () => job('work'), 0],
  ['removeOnFail', 'failed', failing, 3],
] as const)('%s', (name, state, action, keptByDefault) => {
  const kept = () => idle().then(() => queue.getJobCountByTypes(state));
  const workerOptions = { [name]: { count: 2 } };
  const warning = expect.stringMatching(`workerOptions.${name}. has no effect.*only one`);

  it('of workerOptions takes the place of the default', async () => {
    await runThree(await start(action(), { workerOptions }));
    expect([await kept(), logs.warn]).toEqual([2, []]);
  });

  it('of workerOptions holds for jobs that an app without it has stored', async () => {
    await runThree(await start(action(), { worker: false }));
    await start(action(), { workerOptions });
    expect([await kept(), logs.warn]).toEqual([2, []]);
  });

  it.each([
    [true, 0],
    [false, 3],
    [1, 1],
  ])('of workerOptions may be %j, as in jobOptions', async (value, count) => {
    await runThree(await start(action(), { workerOptions: { [name]: value } }));
    expect([await kept(), logs.error]).toEqual([count, []]);
  });

  it.each([
    [true, 0],
    [false, 3],
  ])('of jobOptions wins with %j, and the boot warns once', async (value, count) => {
    const app = await start(action(), { workerOptions, jobOptions: { [name]: value } });
    expect(logs.warn).toEqual([warning]);
    await runThree(app);
    expect([await kept(), logs.warn]).toEqual([count, [warning]]);
  });

  it("of another app's jobOptions wins, and the worker warns once", async () => {
    await runThree(await start(action(), { worker: false, jobOptions: { [name]: 1 } }));
    await start(action(), { workerOptions });
    expect([await kept(), logs.warn]).toEqual([1, [warning]]);
  });

  it('keeps its default when jobOptions has it as undefined', async () => {
    await runThree(await start(action(), { jobOptions: { [name]: undefined } }));
    expect(await kept()).toBe(keptByDefault);
  });
});

it('workerOptions.removeOnFail holds for a job that has stalled too often', async () => {
  const stalling = { skipLockRenewal: true, lockDuration: 1000, stalledInterval: 100 };
  const { hooks, reported } = await start(job('work', {}, never), {
    workerOptions: { ...stalling, maxStalledCount: 0, removeOnFail: { count: 0 } },
  });
  await logOf(hooks);
  await until(() => reported.length);
  expect([reported[0].error.code, await queue.getFailedCount()]).toEqual(['HOOKS_LIMIT', 0]);
});

it.each([
  ['no back-off', {}, { attempts: 2 }],
  ['a fixed back-off', {}, { attempts: 2, backoff: 1 }],
  ["an action's retry", { retry: { attempts: 2 } }, {}],
])('a backoffStrategy that %s leaves unused is warned of', async (_, options, jobOptions) => {
  const workerOptions = { settings: { backoffStrategy: () => 1 } };
  await runThree(await start(failing(options), { jobOptions, workerOptions }));
  await idle();
  expect(logs.warn).toEqual([expect.stringMatching(/backoffStrategy.*`jobOptions.backoff`/)]);
});

it.each([
  ['maxStartedAttempts', { maxStartedAttempts: 2 }],
  ['a backoffStrategy', { settings: { backoffStrategy: (failed) => (failed < 2 ? 0 : -1) } }],
])('a job whose retries %s cuts short is reported once', async (_, workerOptions) => {
  const jobOptions = { attempts: 5, backoff: { type: 'custom' } };
  const { hooks, reported } = await start(failing(), { jobOptions, workerOptions });
  await logOf(hooks);
  await until(() => reported.length);
  const [failed] = await queue.getFailed();
  expect(reported).toMatchObject([{ action: 'work', jobId: failed.id }]);
  expect([reported[0].error.message, logs.warn]).toEqual([
    expect.stringMatching(/^no$|started more than/),
    [],
  ]);
});

describe("the wait before an action's retry", () => {
  const jobOptions = { backoff: { type: 'fixed', delay: 900_000 } };

  it('is worked out at each failure, and rounded up to whole milliseconds', async () => {
    // 0.25 ms, and then 600,000.5.
    const retry = { attempts: 3, delay: 0.25, factor: 2_400_002 };
    await logOf((await start(failing({ retry }), { jobOptions })).hooks);
    await until(async () => (await queue.getDelayed())[0]?.attemptsMade === 2);
    expect(await queue.getDelayed()).toMatchObject([{ delay: 600_001 }]);
  });

  it('may be 0', async () => {
    const retry = { attempts: 3, delay: 0 };
    await logOf((await start(failing({ retry }), { jobOptions })).hooks);
    await idle();
    expect(await queue.getFailed()).toMatchObject([{ attemptsMade: 3, delay: 0 }]);
  });
});
