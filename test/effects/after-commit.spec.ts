import { AsyncLocalStorage } from 'node:async_hooks';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { defer } from 'rxjs';
import { formatHooks, HookAction, HookInterceptor } from 'nest-hooks';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { RUNS_BEFORE_COMPILING } from '../../lib/runner/hook-runner';
import { action, boot, job, logOf, logs, Ping } from '../support/app';
import { failureOf, gate, never, raise, turn } from '../support/async';

const DECLINED = new Error('declined');
const decline = () => raise(DECLINED);
const later = (name, options = {}, handle?) =>
  action(name, { ...options, afterCommit: true }, handle);

class Saved {
  constructor(readonly id: string) {}
}

function interceptor(methods) {
  @HookInterceptor()
  class Wrapper {}
  Object.assign(Wrapper.prototype, methods);
  return Wrapper;
}

/** An app that notes the id of each `Saved` after its commit. */
async function start(providers: any[] = [], options = {}) {
  const evicted: string[] = [];
  const evict = later('evict', { on: [Saved] }, ({ id }) => evicted.push(id));
  const app = await boot([evict, ...providers], options);
  const save = (id, runOptions?) => app.hooks.runHook(new Saved(id), runOptions);
  return { ...app, evicted, save };
}

describe('an after-commit action', () => {
  const ways = {
    runHook: (hooks, hook) => hooks.runHook(hook),
    runHookSync: (hooks, hook) => hooks.runHookSync(hook),
    runAround: (hooks, hook) => hooks.runAround(hook, () => 'result'),
    collect: (hooks, hook) => hooks.collect(hook, { concurrency: 2 }),
    runWithReport: (hooks, hook) => hooks.runWithReport(hook),
  };

  describe.each(Object.entries(ways))('under %s', (_, run) => {
    it('runs last, in order, before the caller goes on, also in a compiled chain', async () => {
      const { hooks } = await boot([later('a'), action('inline'), later('b')]);
      for (let count = 0; count < RUNS_BEFORE_COMPILING + 3; count++) {
        const hook = new Ping();
        await run(hooks, hook);
        expect(hook.log).toEqual(['inline', 'a', 'b']);
      }
    });

    it('never runs if the run fails', async () => {
      const { hooks } = await boot([later('a'), action('veto', {}, decline)]);
      const hook = new Ping();
      expect(await failureOf(() => run(hooks, hook))).toBe(DECLINED);
      expect(hook.log).toEqual([]);
    });

    it('waits for its unit, and never runs if that fails', async () => {
      const { hooks, evicted } = await start();
      await hooks.unitOfWork(async () => {
        await run(hooks, new Saved('kept'));
        expect(evicted).toEqual([]);
      });
      await failureOf(hooks.unitOfWork(async () => raise(await run(hooks, new Saved('lost')))));
      expect(evicted).toEqual(['kept']);
    });
  });

  it('gets the last value itself, and what it returns is ignored', async () => {
    const last = new Ping();
    const seen = jest.fn(() => 'nonsense');
    const { hooks, reported } = await boot(
      [later('a', {}, seen), action('swap', {}, () => last), later('b', {}, seen)],
      { strictReturns: true },
    );
    expect(await hooks.runHook(new Ping())).toBe(last);
    expect(await hooks.runAround(new Ping(), () => 'result')).toBe('result');
    expect(seen.mock.calls.map(([hook]: any) => hook === last)).toEqual(Array(4).fill(true));
    expect(reported).toEqual([]);
  });

  it('follows the operation of runAround, unless that fails', async () => {
    const { hooks, evicted } = await start();
    await hooks.runAround(new Saved('a'), () => turn().then(() => evicted.push('operation')));
    await failureOf(hooks.runAround(new Saved('b'), decline));
    expect(evicted).toEqual(['operation', 'a']);
  });

  it('is in neither list of collect, and is deferred in a report', async () => {
    const { hooks } = await boot([later('gives', {}, () => 1), later('fails', {}, decline)]);
    expect(await hooks.collect(new Ping())).toEqual({ results: [], errors: [] });
    const { steps } = await hooks.runWithReport(new Ping());
    expect(steps.map(({ outcome }) => outcome)).toEqual(['deferred', 'deferred']);
  });

  it('obeys skip, when, stop() and reverse at its place, and cannot stop another', async () => {
    const { hooks } = await boot([
      later('first', { when: ({ log }) => log.length === 0 }, ({ log }, { stop }) => {
        log.push('first');
        stop();
      }),
      later('second'),
      later('skipped'),
      action('stop', {}, ({ log }, { stop }) => {
        log.push('stop');
        stop();
      }),
      later('unreached'),
    ]);
    expect(await logOf(hooks, { skip: 'skipped' })).toEqual(['stop', 'first', 'second']);
    expect(await logOf(hooks, { skip: ['stop', 'skipped'], reverse: true })).toEqual([
      'unreached',
      'second',
      'first',
    ]);
  });

  it('is awaited before the next, and its failure is reported and stops no other', async () => {
    const { hooks, reported } = await boot([
      later('slow', {}, ({ log }) => defer(() => turn().then(() => log.push('slow')))),
      later('broken', {}, () => Promise.reject(DECLINED)),
      later('catch-all', { on: [] }),
    ]);
    const hook = await hooks.runHook(new Ping());
    expect(hook.log).toEqual(['slow', 'catch-all']);
    expect(reported).toEqual([{ error: DECLINED, hook, hookName: 'Ping', action: 'broken' }]);
  });

  it.each([
    ['succeeds', () => {}, undefined],
    ['fails', decline, 'HOOKS_HAND_OFF'],
  ])('follows the interceptors, a hand-off that %s and the cleanups', async (_, add, code) => {
    const hook = new Ping();
    const { log } = hook;
    const queue = {
      add: () =>
        turn()
          .then(() => log.push('hand-off'))
          .then(add),
    };
    const { hooks } = await boot([
      later('after'),
      job('mail'),
      action('lock', {}, (_, { onCleanup }) =>
        onCleanup(() => turn().then(() => log.push('cleanup'))),
      ),
      interceptor({ interceptRun: (_, next) => next().finally(() => log.push('interceptor')) }),
      { provide: JOB_BACKEND, useValue: () => queue },
    ]);
    const outcome: any = await hooks.runHook(hook).catch((error) => error);
    expect(log).toEqual(['interceptor', 'hand-off', 'cleanup', 'after']);
    expect(outcome.code).toBe(code);
  });

  it("has a timeout, retries and interceptors, but not the run's signal", async () => {
    const controller = new AbortController();
    const attempts: unknown[] = [];
    const { hooks, reported } = await boot([
      later('flaky', { timeout: 5, retry: { attempts: 2, delay: 1 } }, ({ log }, { signal }) => {
        controller.abort();
        log.push(signal.aborted);
        return never();
      }),
      interceptor({
        interceptAction({ attempt }, next) {
          attempts.push(attempt);
          return next();
        },
      }),
    ]);
    expect(await logOf(hooks, { signal: controller.signal })).toEqual([false, false]);
    expect(attempts).toEqual([1, 2]);
    expect(reported).toMatchObject([{ error: { code: 'HOOKS_TIMEOUT' } }]);
  });

  it('has rollbacks and cleanups of its own, which end with it', async () => {
    const register =
      (name, rest) =>
      ({ log }, { onRollback, onCleanup }) => {
        onCleanup(() => turn().then(() => log.push(`clean ${name}`)));
        onRollback((error) => log.push(`undo ${name}: ${error.message}`));
        rest();
      };
    const { hooks } = await boot([
      action(
        'inline',
        {},
        register('inline', () => {}),
      ),
      later(
        'good',
        {},
        register('good', () => {}),
      ),
      later('bad', {}, register('bad', decline)),
    ]);
    expect(await logOf(hooks)).toEqual([
      'clean inline',
      'clean good',
      'undo bad: declined',
      'clean bad',
    ]);
  });

  it('is used up by `once` only when it is called', async () => {
    const { hooks } = await boot([later('a', { once: true })]);
    await failureOf(hooks.runAround(new Ping(), decline));
    await failureOf(hooks.unitOfWork(() => logOf(hooks).then(decline)));
    const both = await hooks.unitOfWork(async () => [await logOf(hooks), await logOf(hooks)]);
    expect([...both, await logOf(hooks)]).toEqual([['a'], [], []]);
  });

  it('keeps its `once` if an interceptor answers in its place', async () => {
    const interceptAction = jest.fn((_, next) => next()).mockReturnValueOnce(undefined);
    const { hooks } = await boot([later('a', { once: true }), interceptor({ interceptAction })]);
    expect([await logOf(hooks), await logOf(hooks), await logOf(hooks)]).toEqual([[], ['a'], []]);
  });

  it('is refused with `defer`', () => {
    expect(() => later('a', { defer: true })).toThrow(
      '`afterCommit` and `defer` cannot be combined',
    );
    expect(() => action('a', { afterCommit: 1 })).toThrow('`afterCommit` must be true or false');
  });

  it('is shown by describe(), formatHooks and a trace', async () => {
    const { hooks } = await boot([later('a'), action('b')], { trace: true });
    const described = hooks.describe();
    expect(described[0].actions[0].options).toEqual({ afterCommit: true });
    expect(formatHooks(described)).toMatch(/a \(\w+\) \[after commit\]/);
    expect(formatHooks(described, 'mermaid')).toMatch(
      /h0 -\.-> h0a0.*after commit.*\n {2}h0 --> h0a1/,
    );
    await logOf(hooks);
    expect(logs.log.map((tree) => tree.replace(/ +[\d.]+ ms/g, ''))).toEqual([
      'Ping\n└─ b',
      'Ping (after commit)\n└─ a',
    ]);
  });
});

describe('with run interceptors, an after-commit action', () => {
  it('never runs if one fails after next(), or hides a failure', async () => {
    const interceptRun = jest
      .fn()
      .mockImplementationOnce((_, next) => next().then(decline))
      .mockImplementationOnce((_, next) => next().catch(() => 'hidden'));
    const { hooks, save, evicted } = await start([interceptor({ interceptRun })]);
    expect(await failureOf(save('a'))).toBe(DECLINED);
    expect(await hooks.runAround(new Saved('b'), decline)).toBe('hidden');
    expect(evicted).toEqual([]);
  });

  it('runs only for the latest next()', async () => {
    const { hooks } = await boot([
      later('a'),
      later('once', { once: true }),
      interceptor({ interceptRun: (_, next) => next().then(next) }),
    ]);
    expect(await logOf(hooks)).toEqual(['a', 'once']);
  });

  it('follows a unit that one of them opens, even if it hides its failure', async () => {
    const commit = jest.fn().mockImplementationOnce(decline);
    const interceptRun = (_, next) =>
      app.hooks.unitOfWork(() => next().then(commit)).catch(() => {});
    const app = await start([interceptor({ interceptRun })]);
    await app.save('lost');
    await app.save('kept', { transaction: {} });
    expect([app.evicted, logs.warn]).toEqual([['kept'], []]);
  });
});

describe('in units of work, an after-commit action', () => {
  it('waits for the outermost, and is dropped with its savepoint', async () => {
    const { hooks, save, evicted } = await start();
    await hooks.unitOfWork(async () => {
      await save('a');
      await failureOf(hooks.unitOfWork(() => hooks.unitOfWork(() => save('b')).then(decline)));
      await hooks.unitOfWork(() => save('c'));
      await save('d');
      expect(evicted).toEqual([]);
    });
    expect(evicted).toEqual(['a', 'c', 'd']);
  });

  it('keeps the order in which the runs reached it', async () => {
    const { hooks, save, evicted } = await start();
    const held = gate();
    await hooks.unitOfWork(async () => {
      const savepoint = hooks.unitOfWork(() => save('a').then(() => held));
      await save('b');
      held.open();
      await savepoint;
    });
    expect(evicted).toEqual(['a', 'b']);
  });

  it('follows an independent unit, and a run that it starts is on its own', async () => {
    const { hooks, save, evicted } = await start([later('start', {}, () => save('started'))]);
    await failureOf(
      hooks.unitOfWork(async () => {
        await hooks.unitOfWork(() => logOf(hooks), { independent: true });
        await save('outer');
        decline();
      }),
    );
    expect(evicted).toEqual(['started']);
  });

  it('shares the fate of a unit that its run outlives', async () => {
    const { hooks, evicted } = await start();
    const held = gate();
    const runs: Promise<unknown>[] = [];
    const leave = (id) => void runs.push(hooks.runAround(new Saved(id), () => held));
    await hooks.unitOfWork(() => leave('kept'));
    await failureOf(hooks.unitOfWork(() => raise(leave('lost'))));
    held.open();
    await Promise.allSettled(runs);
    expect(evicted).toEqual(['kept']);
  });

  it('runs in the async context of whoever called the unit', async () => {
    const storage = new AsyncLocalStorage<string>();
    const { hooks } = await boot([later('a', {}, ({ log }) => log.push(storage.getStore()))]);
    const transaction = () => storage.run('transaction', () => logOf(hooks));
    expect(await storage.run('caller', () => hooks.unitOfWork(transaction))).toEqual(['caller']);
  });

  it("runs for a job's own runs and units", async () => {
    const { hooks, save, evicted } = await start([
      job('work', {}, async () => {
        await save('alone');
        await hooks.unitOfWork(() => save('kept'));
        await hooks.unitOfWork(() => save('lost').then(decline));
      }),
    ]);
    await hooks.unitOfWork(() => logOf(hooks));
    await hooks.drain();
    expect(evicted).toEqual(['alone', 'kept']);
  });

  it('runs with 20,000 others', async () => {
    const { hooks, evicted } = await start();
    await hooks.unitOfWork(() => {
      for (let id = 0; id < 20_000; id++) hooks.runHookSync(new Saved(`${id}`));
    });
    expect(evicted).toHaveLength(20_000);
  });

  it('is warned of once if its run has a transaction and no unit', async () => {
    const { hooks, save, evicted } = await start();
    await hooks.unitOfWork(() => save('a', { transaction: {} }));
    await save('b');
    expect(logs.warn).toEqual([]);
    for (const id of ['c', 'd']) await save(id, { transaction: {} });
    expect(logs.warn).toEqual([expect.stringMatching(/`Saved` has a `transaction`.*`unitOfWork`/)]);
    expect(evicted).toEqual(['a', 'b', 'c', 'd']);
  });
});

describe('a request-scoped after-commit action', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Changes {
    private count = 0;
    constructor(@Inject(REQUEST) private readonly request) {}

    @HookAction(Ping)
    note() {
      this.count++;
    }

    @HookAction(Ping, { afterCommit: true, priority: 1 })
    push({ log }: Ping) {
      log.push(this.request?.user, this.count);
    }
  }

  it("shares its run's instances, with a request or without", async () => {
    const { hooks } = await boot([Changes]);
    const request = { user: 'ada' };
    expect(await hooks.unitOfWork(() => logOf(hooks, { request }))).toEqual(['ada', 1]);
    expect(await logOf(hooks)).toEqual([undefined, 1]);
  });

  it('has the request that forRoot gave during its run', async () => {
    const storage = new AsyncLocalStorage<object>();
    const { hooks } = await boot([Changes], {
      request: () => storage.getStore(),
      disable: 'Changes.note',
    });
    const work = () => storage.run({ user: 'ada' }, () => logOf(hooks));
    expect(await hooks.unitOfWork(work)).toEqual(['ada', 0]);
  });

  it('fails alone if that request cannot be had', async () => {
    const { hooks, reported } = await boot([Changes], {
      request: decline,
      disable: 'Changes.note',
    });
    expect(await logOf(hooks)).toEqual([]);
    expect(reported).toMatchObject([{ action: 'Changes.push', error: { cause: DECLINED } }]);
  });

  it('is refused by runHookSync', async () => {
    const { hooks } = await boot([Changes]);
    expect(() => hooks.runHookSync(new Ping())).toThrow('`Changes.push` is request-scoped');
  });
});

describe('runHookSync', () => {
  const hold = () =>
    action('hold', {}, ({ log }, { onRollback }) => onRollback(() => log.push('undo')));
  const slow = () => later('slow', {}, async ({ log }) => turn().then(() => log.push('slow')));

  it('refuses an async after-commit action, and rolls back', async () => {
    const { hooks } = await boot([later('a'), hold(), slow()]);
    const hook = new Ping();
    expect(() => hooks.runHookSync(hook, { continueOnError: true })).toThrow('`slow` is async');
    await turn();
    expect(hook.log).toEqual(['undo']);
  });

  it('refuses an async interceptor around an after-commit action', async () => {
    const { hooks } = await boot([
      later('a'),
      interceptor({ interceptAction: async (_, next) => next() }),
    ]);
    expect(() => hooks.runHookSync(new Ping())).toThrow('`Wrapper` is async');
  });

  it('reports one that turns out to be pending, when it is too late to roll back', async () => {
    const { hooks, reported } = await boot([hold(), later('pending', {}, turn), later('b')]);
    expect(hooks.runHookSync(new Ping()).log).toEqual(['b']);
    expect(reported).toMatchObject([{ action: 'pending', error: { code: 'HOOKS_NOT_SYNC' } }]);
  });

  it('leaves an async one to its unit, which can wait', async () => {
    const { hooks, reported } = await boot([slow()]);
    const { log } = await hooks.unitOfWork(() => hooks.runHookSync(new Ping()));
    expect([log, reported]).toEqual([['slow'], []]);
  });
});

describe('an after-commit action that runs its own hook without end', () => {
  const loops = {
    runHook: (hooks) => logOf(hooks),
    runHookSync: (hooks) => hooks.runHookSync(new Ping()),
    'a wait': (hooks) => Promise.resolve().then(() => logOf(hooks)),
    'a unit': (hooks) => hooks.unitOfWork(() => logOf(hooks)),
  };

  describe.each(Object.entries(loops))('through %s', (_, again) => {
    it('is stopped by default', async () => {
      const { hooks, reported } = await boot([later('echo', {}, () => again(hooks))]);
      await again(hooks);
      expect(reported).toMatchObject([{ action: 'echo', error: { code: 'HOOKS_MAX_DEPTH' } }]);
    });

    it('is stopped at maxDepth, and named', async () => {
      const echo = jest.fn(() => again(hooks));
      const { hooks, reported } = await boot([later('echo', {}, echo), action('last')], {
        maxDepth: 3,
      });
      await again(hooks);
      expect(echo).toHaveBeenCalledTimes(3);
      expect(reported[0].error.message).toContain('`Ping` → `echo` → `Ping`');
    });
  });
});
