import { AsyncLocalStorage } from 'node:async_hooks';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { SpanKind } from '@opentelemetry/api';
import { HookAction, HookInterceptor } from 'nest-hooks';
import { HooksOtelModule } from 'nest-hooks/otel';
import { boot, job, logOf, Ping } from '../support/app';
import { failureOf, gate, raise, turn, until } from '../support/async';
import { recordSpans } from '../support/spans';
import type { BackEnd } from './back-end';

class Edit {
  constructor(
    readonly version: number,
    readonly key = 'a:{b}\0\n\ud800 é',
  ) {}
}

/** What holds of types, context and scheduling wherever jobs run. */
export function schedulesAndCarries(backEnd: BackEnd) {
  async function start(providers, defer: any = {}, { imports = [], ...root }: any = {}) {
    const own = backEnd.imports({ concurrency: defer.concurrency });
    const app = await boot(providers, { defer, ...root }, [...own, ...imports]);
    const settled = () =>
      until(async () => (await app.hooks.drain(), backEnd.isIdle())).then(() => app.hooks.drain());
    return { ...app, settled };
  }

  describe('a job', () => {
    it('gets listed classes, cycles and subclasses of its hook', async () => {
      class Order {
        lines = [{ price: 5, order: this }];
        get total() {
          return this.lines[0].price;
        }
      }
      class OrderPing extends Ping {
        order = new Order();
      }
      const handle = jest.fn();
      const { hooks, settled } = await start([job('job', {}, handle)], {
        types: [Order, OrderPing],
      });
      await hooks.runHook(new OrderPing());
      await settled();
      const [[hook]] = handle.mock.calls;
      expect(hook).toBeInstanceOf(OrderPing);
      expect(hook.order.total).toBe(5);
      expect(hook.order.lines[0].order).toBe(hook.order);
    });

    it('has one id for all its attempts, in its context, its interceptors and its report', async () => {
      const ids: unknown[] = [];
      @HookInterceptor()
      class Watcher {
        interceptAction = ({ jobId }, next) => (ids.push(jobId), next());
      }
      const { hooks, reported, settled } = await start([
        Watcher,
        job('job', { retry: { attempts: 2 } }, (_, { jobId }) => raise(ids.push(jobId))),
      ]);
      await logOf(hooks);
      await settled();
      expect(reported[0].jobId).toMatch(/^[\da-f-]{36}$/);
      expect(ids).toEqual(Array.from({ length: 4 }, () => reported[0].jobId));
    });

    it("runs in its own caller's context, in each attempt, its scope and its report", async () => {
      const store = new AsyncLocalStorage<any>();
      const seen: string[] = [];
      @HookAction(Edit, { name: 'scoped', defer: true, retry: { attempts: 2 } })
      @Injectable({ scope: Scope.REQUEST })
      class Scoped {
        constructor(@Inject(REQUEST) private readonly request) {}
        async handle({ key }) {
          await turn();
          raise(seen.push(`${key} ${this.request.tenant} ${store.getStore().tenant}`));
        }
      }
      const context = {
        capture: () => ({ tenant: store.getStore().tenant }),
        restore: (saved, next) => store.run(saved, next),
      };
      const onError = (_, { hook }) => seen.push(`${hook.key} ${store.getStore().tenant} reported`);
      const request = () => store.getStore();
      const { hooks, settled } = await start([Scoped], { context }, { request, onError });
      await Promise.all(
        ['a', 'b'].map((tenant) => store.run({ tenant }, () => hooks.runHook(new Edit(1, tenant)))),
      );
      await settled();
      expect(seen.toSorted().join()).toBe('a a a,a a a,a a reported,b b b,b b b,b b reported');
    });

    it('is decoded inside restore, which a decode may depend on', async () => {
      const store = new AsyncLocalStorage<string>();
      class Entity {
        constructor(readonly manager: string) {}
      }
      const decode = () => new Entity(store.getStore() ?? raise('no context'));
      const types = [{ type: Entity, encode: () => 1, decode }];
      const restore = jest.fn((_, next) => store.run('fork', next)).mockImplementationOnce(raise);
      const handle = jest.fn();
      const { hooks, reported, settled } = await start(
        [job('job', { retry: { attempts: 2 } }, handle)],
        { types, context: { capture: () => 1, restore } },
      );
      await hooks.runHook(Object.assign(new Ping(), { log: [new Entity('caller')] }));
      await settled();
      expect([handle.mock.calls[0][0].log, reported]).toEqual([[new Entity('fork')], []]);
    });

    it.each([
      ['throws', () => raise('no'), 'For `job`, `defer.context.restore` threw'],
      ['forgets next', () => {}, 'For `job`, `defer.context.restore` did not call `next`'],
    ])('fails alone if restore %s', async (_, broken, message) => {
      const restore = jest.fn((_, next) => next()).mockImplementationOnce(broken);
      const handle = jest.fn();
      const context = { capture: () => 1, restore };
      const { hooks, reported, settled } = await start([job('job', {}, handle)], { context });
      await logOf(hooks);
      await logOf(hooks);
      await settled();
      expect(handle).toHaveBeenCalledTimes(1);
      expect(reported).toMatchObject([{ error: { message: expect.stringContaining(message) } }]);
    });

    it('does not wait behind those of another queue', async () => {
      const [release, sent] = [gate(), gate()];
      const exporting = jest.fn(() => release);
      const { hooks, settled } = await start(
        [job('export', { queue: 'exports' }, exporting), job('code', { on: [Edit] }, sent.open)],
        { concurrency: 1, queues: { exports: { concurrency: 2 } } },
      );
      for (let count = 0; count < 40; count++) await logOf(hooks);
      await hooks.runHook(new Edit(1));
      await sent;
      await until(() => exporting.mock.calls.length >= 2);
      expect(exporting).toHaveBeenCalledTimes(2);
      release.open();
      await settled();
      expect(exporting).toHaveBeenCalledTimes(40);
    });

    it('waits for its delay, and drain() does not wait for it', async () => {
      const ran: [number, number][] = [];
      const handle = ({ version }) => void ran.push([version, Date.now() - startedAt]);
      const delay = ({ version }) => version;
      const { hooks } = await start([job('job', { on: [Edit], delay }, handle)]);
      const startedAt = Date.now();
      for (const ms of [90 * 86_400_000, 300, -5]) await hooks.runHook(new Edit(ms));
      await until(() => ran.length === 2);
      await hooks.drain();
      expect(new Set(ran.map(([version]) => version))).toEqual(new Set([-5, 300]));
      expect(ran.every(([version, after]) => after >= version - 2)).toBe(true);
    });

    it.each([
      [{ delay: () => NaN }, 'The `delay` of `job` must return milliseconds'],
      [{ delay: () => raise('no') }, 'The `delay` of `job` threw'],
      [{ debounce: { key: () => undefined } }, 'The `debounce.key` of `job` must return a string'],
      [{ debounce: { key: async () => 'a' } }, 'The `debounce.key` of `job` must return a string'],
    ])('with %p is refused by name, and holds back no other', async (options, message) => {
      const other = jest.fn();
      const { hooks, settled } = await start([job('job', options), job('other', {}, other)]);
      expect(await failureOf(logOf(hooks))).toMatchObject({
        actions: ['job'],
        message: expect.stringContaining(message),
      });
      await settled();
      expect(other).toHaveBeenCalledTimes(1);
    });
  });

  describe('debounce ends on the latest', () => {
    async function debounced(options: any = {}, work = (_version): unknown => undefined) {
      const events: string[] = [];
      const blocked = { started: gate(), release: gate() };
      const handle = async ({ version }) => {
        events.push(`start ${version}`);
        await work(version);
        events.push(`end ${version}`);
      };
      const debounce = { key: ({ key }) => key, wait: options.wait };
      const app = await start(
        [
          job('reindex', { on: [Edit], debounce, retry: options.retry }, handle),
          job('backlog', {}, () => (blocked.started.open(), blocked.release)),
        ],
        { concurrency: options.concurrency },
      );
      const edit = async (...versions) => {
        for (const version of versions) await app.hooks.runHook(new Edit(version));
      };
      /** Jobs reach the queue in order, so once a later one has run, all before it have. */
      const queued = async () => {
        await app.hooks.runHook(new Edit(0, 'marker'));
        await until(() => events.includes('end 0'));
        events.splice(events.indexOf('start 0'), 2);
      };
      return { ...app, events, blocked, edit, queued };
    }

    it('when the older job is waiting behind a backlog', async () => {
      const { hooks, events, blocked, edit, settled } = await debounced({ concurrency: 1 });
      await logOf(hooks);
      await blocked.started;
      await edit(1, 2, 3);
      await backEnd.relayed?.();
      blocked.release.open();
      await settled();
      expect(events).toEqual(['start 3', 'end 3']);
    });

    it('when the older job is in its wait', async () => {
      const { events, edit, settled } = await debounced({ wait: 1500 });
      await edit(1, 2, 3);
      await backEnd.relayed?.();
      await settled();
      expect(events).toEqual(['start 3', 'end 3']);
    });

    it('when the older job is running, while other keys go on', async () => {
      const release = gate();
      const { events, edit, queued, settled } = await debounced({}, (at) => at === 1 && release);
      await edit(1);
      await until(() => events.length);
      await edit(2, 3);
      await queued();
      release.open();
      await settled();
      expect(events).toEqual(['start 1', 'end 1', 'start 3', 'end 3']);
    });

    it('when the older job is backing off', async () => {
      const { events, edit, queued, settled } = await debounced(
        { retry: { attempts: 2, delay: 600_000 } },
        (version) => version === 1 && raise('no'),
      );
      await edit(1);
      await until(() => events.length);
      await queued();
      await edit(2);
      await settled();
      expect(events).toEqual(['start 1', 'start 2', 'end 2']);
    });
  });

  describe('with nest-hooks/otel', () => {
    const tracing = recordSpans();

    it("a job's span is a consumer's, with its id and queue", async () => {
      const handle = jest.fn();
      const { hooks, settled } = await start(
        [job('job', { queue: 'exports' }, handle)],
        { queues: { exports: {} } },
        { imports: [HooksOtelModule] },
      );
      await logOf(hooks);
      await settled();
      expect(tracing.spans().at(-1)).toMatchObject({
        kind: SpanKind.CONSUMER,
        attributes: {
          'messaging.message.id': handle.mock.calls[0][1].jobId,
          'messaging.destination.name': 'exports',
        },
      });
    });
  });
}
