import { AsyncLocalStorage } from 'node:async_hooks';
import { Scope } from '@nestjs/common';
import { UnrecoverableError } from 'bullmq';
import { Hook, HookHandOffError, HookInterceptor } from 'nest-hooks';
import { HooksOtelModule } from 'nest-hooks/otel';
import { action, boot, job, logOf, logs, moduleOf, Ping } from '../support/app';
import { failureOf, gate, never, raise, turn, until, whenAborted } from '../support/async';
import { recordSpans } from '../support/spans';

export interface BackEnd {
  /** The modules that select this back end, with an empty queue. */
  imports(options: { concurrency?: number }): unknown[];
  /** Whether no stored job is left to run. */
  isIdle(): Promise<boolean>;
  /** With an outbox: resolves when the rows so far have reached the queue. */
  relayed?(): Promise<unknown>;
}

/** What holds of deferred actions wherever they run. */
export function behavesAsABackEnd(backEnd: BackEnd) {
  async function start(providers, { defer = {} as any, imports = [] as unknown[] } = {}) {
    const app = await boot(providers, { defer }, [
      ...backEnd.imports({ concurrency: defer.concurrency }),
      ...imports,
    ]);
    return { ...app, settled: () => until(() => backEnd.isIdle()).then(() => app.hooks.drain()) };
  }

  describe('a deferred action', () => {
    it('is off the run, and gets its own copy of the final value', async () => {
      const seen: any[] = [];
      const release = gate();
      const note = async (hook) => (
        await release,
        hook.log.push('job'),
        seen.push(hook),
        'ignored'
      );
      const { hooks, settled } = await start([
        job('one', {}, note),
        job('two', {}, note),
        action('later'),
      ]);
      const hook = await hooks.runHook(new Ping());
      hook.log.push('after the run');
      release.open();
      await settled();

      const expected = Object.assign(new Ping(), { log: ['later', 'job'] });
      expect(seen).toStrictEqual([expected, expected]);
      expect(hook.log).toEqual(['later', 'after the run']);
    });

    it('gets the types that JSON lacks', async () => {
      const handle = jest.fn();
      const { hooks, settled } = await start([job('job', {}, handle)]);
      const log = [
        new Date(5),
        2n ** 70n,
        new Map([[1, new Set([undefined])]]),
        Buffer.from([0, 255]),
      ];
      await hooks.runHook(Object.assign(new Ping(), { log }));
      await settled();
      expect(handle.mock.calls[0][0].log).toStrictEqual(log);
    });

    it('is handed off only if the run and its operation succeed', async () => {
      const handle = jest.fn();
      const { hooks, settled } = await start([job('job', { once: true }, handle)]);
      await failureOf(hooks.runAround(new Ping(), () => turn().then(() => raise('no'))));
      const remove = hooks.on(Ping, () => raise('veto'));
      await failureOf(logOf(hooks));
      remove();
      await settled();
      expect(handle).not.toHaveBeenCalled();

      await hooks.runAround(new Ping(), ({ log }) => log.push('saved'));
      await logOf(hooks);
      await settled();
      expect(handle.mock.calls.map(([hook]) => hook.log)).toEqual([['saved']]);
    });

    it('keeps its place for stop(), skip and when', async () => {
      const ran: string[] = [];
      const noting = (name, options?) => job(name, options, () => void ran.push(name));
      const { hooks, settled } = await start([
        noting('skipped'),
        noting('wanted then', { when: ({ log }) => log.length === 0 }),
        action('writes'),
        noting('unwanted', { when: ({ log }) => log.length === 0 }),
        action('stops', {}, (_, { stop }) => stop()),
        noting('unreached'),
      ]);
      await logOf(hooks, { skip: 'skipped' });
      await settled();
      expect(ran).toEqual(['wanted then']);
    });

    it('is retried alone, on a fresh copy, and only its last failure is reported', async () => {
      const events: unknown[] = [];
      const other = jest.fn();
      const retry = { attempts: 3, delay: 5, factor: 2 };
      const { hooks, reported, settled } = await start([
        job('failing', { retry }, ({ log }, { attempt, onRollback }) => {
          events.push([attempt, log.push('dirty')]);
          onRollback((error) => events.push(error));
          raise(`e${attempt}`);
        }),
        job('other', {}, other),
      ]);
      await logOf(hooks);
      await settled();
      expect(events).toEqual([[1, 1], 'e1', [2, 1], 'e2', [3, 1], 'e3']);
      expect(other).toHaveBeenCalledTimes(1);
      expect(reported).toEqual([
        {
          error: 'e3',
          action: 'failing',
          hookName: 'Ping',
          hook: expect.any(Ping),
          jobId: expect.any(String),
        },
      ]);
    });

    it('obeys timeout and retry.when, and plays its cleanups', async () => {
      const events: unknown[] = [];
      const retry = { attempts: 9, when: (error) => error.code === 'HOOKS_TIMEOUT' };
      const { hooks, reported, settled } = await start([
        job('slow', { timeout: 5, retry }, (_, { attempt }) =>
          attempt === 1 ? never() : raise(`e${attempt}`),
        ),
        job('fine', {}, (_, { onCleanup, onRollback }) => {
          onRollback(() => events.push('undo'));
          onCleanup(() => events.push('clean'));
        }),
      ]);
      await logOf(hooks);
      await settled();
      expect([events, reported.map(({ error }) => error)]).toEqual([['clean'], ['e2']]);
    });

    it("runs outside the caller's async context", async () => {
      const storage = new AsyncLocalStorage();
      const seen: unknown[] = [];
      const { hooks, settled } = await start([
        job('job', {}, () => void seen.push(storage.getStore())),
      ]);
      await storage.run('transaction', () => logOf(hooks));
      await settled();
      expect(seen).toEqual([undefined]);
    });

    it('passes through interceptAction, and can be request-scoped', async () => {
      const seen: unknown[] = [];
      @HookInterceptor()
      class Watcher {
        interceptAction({ action, attempt }, next) {
          seen.push(`${action} ${attempt}`);
          return next();
        }
      }
      const instances = new Set();
      const Scoped = job('scoped', {}, function (this: unknown) {
        instances.add(this);
      });
      const { hooks, settled } = await start([
        Watcher,
        { provide: Scoped, useClass: Scoped, scope: Scope.REQUEST },
      ]);
      const request = {};
      await Promise.all([logOf(hooks, { request }), logOf(hooks, { request })]);
      await settled();
      expect([seen, instances.size]).toEqual([['scoped 1', 'scoped 1'], 2]);
    });

    it('is revived as the listed class that was run, and is not run for a subclass', async () => {
      @Hook({ name: 'stable' })
      class Other {}
      class Sub extends Ping {}
      const classes: unknown[] = [];
      const { hooks, settled } = await start([
        job('job', { on: [Ping, Other] }, (hook) => void classes.push(hook.constructor)),
      ]);
      await hooks.runHook(new Sub());
      await hooks.runHook(new Sub());
      await hooks.runHook(new Other());
      await settled();
      expect(classes).toEqual([Other]);
      expect(logs.warn).toEqual([
        expect.stringMatching(/`job` is deferred, and does not run for `Sub`.* List `Sub` in/),
      ]);
    });

    it.each([UnrecoverableError, class Bounced extends UnrecoverableError {}])(
      'is not retried after %p',
      async (Failure) => {
        const handle = jest.fn(() => raise(new Failure('no such address')));
        const { hooks, reported, settled } = await start([
          job('job', { retry: { attempts: 5 } }, handle),
        ]);
        await logOf(hooks);
        await settled();
        expect(handle).toHaveBeenCalledTimes(1);
        expect(reported).toMatchObject([{ error: { message: 'no such address' } }]);
      },
    );

    it('goes to the action that has taken its name during the run', async () => {
      const [first, second] = [jest.fn(), jest.fn()];
      const { hooks, settled } = await start([]);
      const remove = hooks.on(Ping, first, { name: 'mail', defer: true });
      await hooks.runAround(new Ping(), () => {
        remove();
        hooks.on(Ping, second, { name: 'mail', defer: true });
      });
      await settled();
      expect([first.mock.calls.length, second.mock.calls.length]).toEqual([0, 1]);
    });

    it('can be added with on(), and deferred by another job', async () => {
      class Next {}
      const last = jest.fn();
      const { hooks, settled } = await start([job('first', {}, () => hooks.runHook(new Next()))]);
      hooks.on(Next, last, { name: 'last', defer: true });
      await logOf(hooks);
      await settled();
      expect(last).toHaveBeenCalledTimes(1);
    });

    it('shares the set concurrency with the others', async () => {
      const release = gate();
      const counts = { now: 0, most: 0, done: 0 };
      const handle = async () => {
        counts.most = Math.max(counts.most, ++counts.now);
        await release;
        counts.now--;
        counts.done++;
      };
      const { hooks, settled } = await start([job('job', {}, handle)], {
        defer: { concurrency: 3 },
      });
      for (let count = 0; count < 10; count++) await logOf(hooks);
      await until(() => counts.now >= 3);
      release.open();
      await settled();
      expect(counts).toEqual({ now: 0, most: 3, done: 10 });
    });
  });

  describe('a hand-off that fails', () => {
    it.each([
      [
        'a value that cannot be carried',
        { log: [() => {}] },
        'HOOKS_UNSERIALIZABLE',
        '`hook.log[0]`',
      ],
      [
        'a payload past the limit',
        { log: ['é'.repeat(600_000)] },
        'HOOKS_LIMIT',
        '`defer.maxPayloadBytes` (1048576)',
      ],
    ])('for %s rejects with the result, and rolls nothing back', async (_, fields, code, text) => {
      const [undo, clean] = [jest.fn(), jest.fn()];
      const { hooks } = await start([
        action('a', {}, (_, { onRollback, onCleanup }) => (onRollback(undo), onCleanup(clean))),
        job('one'),
        job('two'),
      ]);
      const error = await failureOf(
        hooks.runAround(Object.assign(new Ping(), fields), () => 'secret'),
      );
      expect(error).toBeInstanceOf(HookHandOffError);
      expect(error).toMatchObject({
        code: 'HOOKS_HAND_OFF',
        actions: ['one', 'two'],
        cause: { code },
      });
      expect(error.message).toContain(text);
      expect(error.result).toBe('secret');
      expect(JSON.stringify(error)).not.toContain('secret');
      expect([undo.mock.calls.length, clean.mock.calls.length]).toEqual([0, 1]);
    });

    it.each([null, { log: [] }])(
      'names a final value that is no longer the hook: %p',
      async (value) => {
        const { hooks } = await start([job('job'), action('a', {}, () => value)]);
        const error = await failureOf(logOf(hooks));
        expect(error.result).toBe(value);
        expect(error.message).toMatch(
          /The run ended with (null|a plain object), which `job` does not list/,
        );
      },
    );
  });

  describe('at shutdown', () => {
    it('jobs in hand finish before any other module is destroyed', async () => {
      const events: string[] = [];
      const [started, release] = [gate(), gate()];
      const database = {
        provide: 'db',
        useValue: { onModuleDestroy: () => events.push('db closed') },
      };
      const { app, hooks } = await start(
        [job('job', {}, async () => (started.open(), await release, events.push('done')))],
        { imports: [moduleOf('Database', { providers: [database] })] },
      );
      await logOf(hooks);
      await started;
      const closing = app.close();
      await turn();
      release.open();
      await closing;
      expect(events).toEqual(['done', 'db closed']);
      expect((await failureOf(logOf(hooks))).cause.code).toBe('HOOKS_SHUTDOWN');
    });

    it('an aborted job is rolled back before any other module is destroyed', async () => {
      const events: string[] = [];
      const started = gate();
      const database = {
        provide: 'db',
        useValue: { onModuleDestroy: () => events.push('db closed') },
      };
      const handle = (_, { signal, onRollback }) => {
        onRollback(() => turn().then(() => events.push('undone')));
        started.open();
        return whenAborted(signal).then(raise);
      };
      const { app, hooks } = await start([job('job', {}, handle), database], {
        defer: { drainTimeout: 0 },
      });
      await logOf(hooks);
      await started;
      await app.close();
      expect(events).toEqual(['undone', 'db closed']);
    });

    it('jobs still unfinished at drainTimeout are aborted and reported by name', async () => {
      const signals: AbortSignal[] = [];
      const { app, hooks, reported } = await start(
        [
          job('deaf', {}, (_, { signal }) => (signals.push(signal), never())),
          job(
            'polite',
            {},
            (_, { signal }) => (signals.push(signal), whenAborted(signal).then(raise)),
          ),
        ],
        { defer: { drainTimeout: 10 } },
      );
      await logOf(hooks);
      await until(() => signals.length === 2);
      await app.close();
      expect(signals.map(({ reason }) => reason.code)).toEqual([
        'HOOKS_SHUTDOWN',
        'HOOKS_SHUTDOWN',
      ]);
      expect(reported.map(({ error }) => error.message.split(' when')[0])).toEqual([
        '`deaf` had not finished `Ping`',
        '`polite` had not finished `Ping`',
      ]);
    });
  });

  describe('with nest-hooks/otel', () => {
    const tracing = recordSpans();

    it("a job's span joins the trace of the run that deferred it", async () => {
      const { hooks, settled } = await start([job('job')], { imports: [HooksOtelModule] });
      await logOf(hooks);
      await settled();
      expect(tracing.paths()).toEqual(['hook Ping', 'hook Ping > action job']);
      expect(new Set(tracing.spans().map((span) => span.spanContext().traceId)).size).toBe(1);
    });
  });
}
