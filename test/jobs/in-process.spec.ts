import { AsyncLocalStorage } from 'node:async_hooks';
import { LazyModuleLoader } from '@nestjs/core';
import { formatHooks, Hook, HooksService, Snooze } from 'nest-hooks';
import { action, boot, job, logOf, logs, moduleOf, named, Ping } from '../support/app';
import { failureOf, gate, never, raise, turn, until } from '../support/async';
import { behavesAsABackEnd } from './back-end';
import { schedulesAndCarries } from './scheduling';
import { snoozesAndReleases } from './snoozing';

const inProcess = { imports: () => [], isIdle: async () => true };
behavesAsABackEnd(inProcess);
schedulesAndCarries(inProcess);
snoozesAndReleases(inProcess);

describe('Snooze', () => {
  it.each([NaN, Infinity, '5', undefined, new Date(), 4e11])('refuses %p', (ms: any) => {
    expect(() => new Snooze(ms)).toThrow('`new Snooze(ms)`: `ms` must be milliseconds from now');
  });

  it('is not reported if it comes after the timeout', async () => {
    const late = gate();
    const { hooks, reported } = await boot([job('job', { timeout: 1 }, () => late)]);
    await logOf(hooks);
    await hooks.drain();
    late.fail(new Snooze(5));
    await turn();
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_TIMEOUT' } }]);
  });

  it('is an ordinary error outside a job', async () => {
    const snooze = new Snooze(5);
    const handle = jest.fn(() => raise(snooze));
    const { hooks } = await boot([action('inline', { retry: { attempts: 2 } }, handle)]);
    expect([await failureOf(logOf(hooks)), handle.mock.calls.length]).toEqual([snooze, 2]);
  });
});

describe('in process', () => {
  it('a hand-off past maxPending fails at once, and says which actions are left', async () => {
    const release = gate();
    const handle = jest.fn(() => release);
    const { hooks } = await boot([job('one', {}, handle), job('two', {}, handle)], {
      defer: { maxPending: 3 },
    });
    await logOf(hooks);
    expect(await failureOf(logOf(hooks))).toMatchObject({
      actions: ['two'],
      cause: { code: 'HOOKS_LIMIT', message: expect.stringContaining('`defer.maxPending` (3)') },
    });
    release.open();
    await hooks.drain();
    await logOf(hooks);
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(5);
  });

  it('a failed hand-off of 10,000 jobs has a short message, with the reason first', async () => {
    const jobs = Array.from({ length: 10 }, (_, index) => job(`job${index}`));
    const { hooks } = await boot(jobs, { defer: { maxPending: 10 } });
    const runs = () => Promise.all(Array.from({ length: 1001 }, () => logOf(hooks)));
    const { message, actions } = await failureOf(hooks.unitOfWork(runs));
    expect(actions).toHaveLength(10_000);
    expect(message).toMatch(/^`defer.maxPending` \(10\) jobs are unfinished/);
    expect(message).toContain('10000 jobs of `job0`, `job1`, `job2`, `job3`, `job4` and 5 more');
    expect(message.length).toBeLessThan(300);
  });

  it('a context that restore enters for good reaches no other job', async () => {
    const store = new AsyncLocalStorage();
    const seen: unknown[] = [];
    const restore = (saved, next) => (seen.push(store.getStore()), store.enterWith(saved), next());
    const { hooks } = await boot([job('job')], {
      defer: { context: { capture: () => 'acme', restore } },
    });
    for (let count = 0; count < 2; count++) await logOf(hooks).then(() => hooks.drain());
    expect(seen).toEqual([undefined, undefined]);
  });

  it('10,000 jobs may be pending by default', async () => {
    const release = gate();
    const { hooks } = await boot([job('job', {}, () => release)]);
    for (let count = 0; count < 10_000; count++) await hooks.runHook(new Ping());
    await expect(logOf(hooks)).rejects.toThrow('(10000)');
    release.open();
  });

  it('a job that waits for its retry takes no slot, and shutdown reports it and those not begun', async () => {
    const stuck = jest.fn(never);
    const { app, hooks, reported } = await boot(
      [
        job('retrying', { retry: { attempts: 2, delay: 60_000 } }, () => raise('no')),
        job('stuck', {}, stuck),
        job('waiting'),
      ],
      { defer: { concurrency: 1, drainTimeout: 0 } },
    );
    await logOf(hooks);
    await until(() => stuck.mock.calls.length > 0);
    await app.close();
    expect(reported.map(({ action }) => action)).toEqual(['retrying', 'stuck', 'waiting']);
  });

  it.each(['onModuleInit', 'onModuleDestroy', 'onApplicationShutdown'])(
    'a job that is deferred in %s runs',
    async (event) => {
      const handle = jest.fn();
      const useFactory = (hooks) => ({ [event]: () => logOf(hooks) });
      const { app } = await boot([
        job('job', {}, handle),
        { provide: 'x', inject: [HooksService], useFactory },
      ]);
      await app.close();
      expect(handle).toHaveBeenCalledTimes(1);
    },
  );
});

describe('under fake timers', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  it("a job's retry delays and timeouts follow them", async () => {
    const times: number[] = [];
    const retry = { attempts: 3, delay: 60_000, factor: 2 };
    const { hooks, reported } = await boot([
      job('job', { retry, timeout: 500 }, () => (times.push(Date.now() - start), never())),
    ]);
    const start = Date.now();
    await logOf(hooks);
    await jest.advanceTimersByTimeAsync(181_500);
    await hooks.drain();
    expect(times).toEqual([0, 60_500, 181_000]);
    expect([reported.length, jest.getTimerCount()]).toEqual([1, 0]);
  });

  it('a delay of months ends on time, and shutdown reports a job that is not due as lost', async () => {
    const handle = jest.fn();
    const delay = 90 * 86_400_000;
    const { app, hooks, reported } = await boot([job('job', { delay }, handle)]);
    await logOf(hooks);
    await jest.advanceTimersByTimeAsync(delay - 1);
    await logOf(hooks);
    await hooks.drain();
    expect(handle).not.toHaveBeenCalled();
    jest.advanceTimersByTime(1);
    await app.close();
    expect([handle.mock.calls.length, jest.getTimerCount()]).toEqual([1, 0]);
    expect(reported).toMatchObject([{ action: 'job', error: { code: 'HOOKS_SHUTDOWN' } }]);
  });

  it("a debounce's wait starts again with each job, and shutdown cuts it short", async () => {
    const handle = jest.fn();
    const debounce = { key: () => '', wait: 1000 };
    const { app, hooks } = await boot([job('job', { debounce }, handle)], {
      defer: { maxPending: 2 },
    });
    for (let count = 0; count < 30; count++) {
      await logOf(hooks);
      await jest.advanceTimersByTimeAsync(999);
    }
    expect(handle).not.toHaveBeenCalled();
    await jest.advanceTimersByTimeAsync(1);
    expect(handle).toHaveBeenCalledTimes(1);
    await logOf(hooks);
    await app.close();
    expect([handle.mock.calls.length, jest.getTimerCount()]).toEqual([2, 0]);
  });

  it('a job that has nothing to wait for runs although they stand still', async () => {
    const handle = jest.fn(() => raise('no'));
    const { hooks } = await boot([job('job', { retry: { attempts: 2 } }, handle)]);
    await logOf(hooks);
    await hooks.drain();
    expect([handle.mock.calls.length, jest.getTimerCount()]).toEqual([2, 0]);
  });
});

describe('a declaration', () => {
  it('cannot share its name with another deferred action', async () => {
    const twin = moduleOf('Twin', { providers: [job('mail')] });
    await expect(boot([job('mail')], {}, [twin])).rejects.toThrow(
      'Two deferred actions are named `mail`: one in `RootTestModule`, and one in `Twin`',
    );

    const { app, hooks } = await boot([job('mail'), action('mail')]);
    expect(() => hooks.on(Ping, () => {}, { name: 'mail', defer: true })).toThrow(
      'one from `on()`',
    );
    await app.get(LazyModuleLoader).load(() => twin);
    expect((await failureOf(logOf(hooks))).actions).toEqual(['mail']);
    expect(logs.error).toEqual([expect.stringContaining('Two deferred actions are named `mail`')]);
  });

  it.each([{ delay: 1 }, { queue: 'a' }, { debounce: { key: String } }])(
    'needs defer for %p',
    (options) => {
      expect(() => action('a', options)).toThrow('so it needs `defer: true`');
    },
  );

  it('must name a declared queue', async () => {
    const cure = 'the queue `exports` is not declared. Add it to `defer.queues`';
    await expect(boot([job('job', { queue: 'exports' })])).rejects.toThrow(cure);
    await expect(boot([], { defer: { queues: { 'a:b': {} } } })).rejects.toThrow('no colon');
    const { hooks } = await boot();
    expect(() => hooks.on(Ping, String, { name: 'a', defer: true, queue: 'exports' })).toThrow(
      cure,
    );
  });

  it('shows its schedule in describe(), and its id in the log of its failure', async () => {
    const options = { delay: () => 0, debounce: { key: String, wait: 5 }, queue: 'a' };
    const root = { defer: { queues: { a: {} } }, onError: undefined };
    const { hooks } = await boot([job('job', options, (_, { jobId }) => raise(jobId))], root);
    expect(formatHooks(hooks.describe())).toContain('[deferred, delayed, debounce 5 ms, queue a]');
    await logOf(hooks);
    await hooks.drain();
    expect(logs.error).toEqual([
      expect.stringMatching(/^`job` failed on `Ping` \(job (.{36})\): \1$/),
    ]);
  });

  it('must list hook classes whose names differ', () => {
    const Namesake = named('Ping', class {});
    expect(() => job('job', { on: [] })).toThrow('`defer` cannot be a catch-all');
    expect(() => job('job', { on: [Ping, Namesake] })).toThrow('two of these classes share one');
    Hook({ name: 'other' })(Namesake);
    expect(() => job('job', { on: [Ping, Namesake] })).not.toThrow();
  });
});
