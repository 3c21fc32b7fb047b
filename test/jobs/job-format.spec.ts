import fc from 'fast-check';
import { SuperJSON } from 'superjson';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { boot } from '../support/app';
import { JOB_V1, OrderPlacedHook, ORDER } from '../support/job-v1';
import { JOB_V2, Money, Order, RushOrderHook, TYPES } from '../support/job-v2';

/** An app whose back end is the test, which sees what is stored and says what is delivered. */
async function bootWithStore(options?) {
  const stored: unknown[] = [];
  const received: unknown[] = [];
  let worker;
  const useValue = (given) => (
    (worker = given),
    { add: async (job) => void stored.push(JSON.parse(job.text)) }
  );
  const { hooks, reported } = await boot([{ provide: JOB_BACKEND, useValue }], options);
  hooks.on(OrderPlacedHook, (hook) => void received.push(hook), {
    name: 'send-receipt',
    defer: true,
  });

  const deliver = async (job) => {
    await worker.start(JSON.parse(JSON.stringify(job)), { id: '1', attempt: 1, attempts: 1 })
      .outcome;
    return { hook: received.pop(), error: reported.pop()?.error };
  };
  return { hooks, stored, deliver, worker };
}

describe('version 1 of the job format', () => {
  it('opens whole', async () => {
    const { hook, error } = await (await bootWithStore()).deliver(JOB_V1);
    expect(error).toBeUndefined();
    expect(hook).toBeInstanceOf(OrderPlacedHook);
    expect(hook).toEqual(new OrderPlacedHook(ORDER));
    expect(hook).toHaveProperty('order.note', undefined);
  });

  it('is what is written', async () => {
    const { hooks, stored } = await bootWithStore();
    await hooks.runHook(new OrderPlacedHook(ORDER));
    expect(JSON.parse(JSON.stringify(stored))).toEqual([{ ...JOB_V1, trace: undefined }]);
  });

  it('is written for all that it can hold, exactly as superjson 1 writes it', async () => {
    const { value } = fc.letrec((tie) => {
      const items = fc.array(tie('value'), { maxLength: 3 });
      const pairs = (key) => fc.array(fc.tuple(key, tie('value')), { maxLength: 3 });
      return {
        value: fc.oneof(
          { maxDepth: 4 },
          fc.constantFrom(undefined, null, true, -0, NaN, -Infinity, 'text', 1.5, 7n),
          fc.date({ noInvalidDate: true }),
          items,
          items.map((list) => new Set(list)),
          pairs(tie('value')).map((list: any) => new Map(list)),
          pairs(fc.constantFrom('a', 'b', '0', '')).map(Object.fromEntries),
        ),
      };
    });
    const { hooks, stored } = await bootWithStore({
      defer: { types: [...TYPES, OrderPlacedHook] },
    });
    await fc.assert(
      fc.asyncProperty(value, async (order: any) => {
        await hooks.runHook(new OrderPlacedHook(order));
        const { json, meta } = SuperJSON.serialize({ order });
        const payload = { json, meta: meta?.values && { values: meta.values } };
        expect(stored.pop()).toEqual({ ...JOB_V1, payload, trace: undefined });
      }),
      { seed: 1, numRuns: 1000 },
    );
  });
});

describe('version 2 of the job format', () => {
  const restore = jest.fn();
  const defer = { types: TYPES, context: { capture: () => ({ limit: new Money(9n) }), restore } };

  it('opens whole', async () => {
    restore.mockImplementation((_, next) => next());
    const { hook, error }: any = await (await bootWithStore({ defer })).deliver(JOB_V2);
    const { order } = hook;
    expect([error, hook]).toStrictEqual([undefined, new RushOrderHook(new Order())]);
    expect(order.lines[0].order).toBe(order);
    expect(order.byPrice.get(order.lines[0].price)).toBe(order.lines[0]);
    expect([order.total, restore.mock.calls[0][0].limit.cents]).toEqual([250n, 9n]);
    expect(order.problem).toMatchObject({ name: 'TypeError', stack: 'here', code: 7 });
  });

  it('is what is written for the rest', async () => {
    const { hooks, stored } = await bootWithStore({ defer });
    await hooks.runHook(new RushOrderHook(new Order()));
    expect(stored).toEqual([JOB_V2]);
  });

  it('waits for another release if this one lacks a type, as it does for an action', async () => {
    const { worker } = await bootWithStore({ defer: { types: [RushOrderHook] } });
    for (const job of [JOB_V2, { ...JOB_V1, action: 'new' }]) {
      const failed = await worker.start(job, { id: '1', attempt: 1, attempts: 5 }).outcome;
      expect(failed).toMatchObject({ kind: 'retry', wait: 5000, awaitsRelease: true });
    }
  });
});

describe('a job that cannot be run', () => {
  it('is one whose action is disabled', async () => {
    const { deliver } = await bootWithStore({ disable: 'send-receipt' });
    expect(await deliver(JOB_V1)).toMatchObject({
      hook: undefined,
      error: { code: 'HOOKS_UNKNOWN_ACTION' },
    });
  });

  it.each([
    [{ version: 3 }, 'HOOKS_UNREADABLE_JOB', 'version 3. Upgrade nest-hooks'],
    [{ payload: 'x' }, 'HOOKS_UNREADABLE_JOB', 'not in the job format'],
    [{ payload: { json: 7 } }, 'HOOKS_UNREADABLE_JOB', 'its payload is damaged'],
    [{ hook: 'Object' }, 'HOOKS_UNREADABLE_JOB', 'the action lists no such hook'],
    [{ action: 'constructor' }, 'HOOKS_UNKNOWN_ACTION', 'needs the deferred action `constructor`'],
  ])('is reported with the reason: %p', async (change, code, reason) => {
    expect(await (await bootWithStore()).deliver({ ...JOB_V1, ...change })).toMatchObject({
      hook: undefined,
      error: { code, message: expect.stringContaining(reason) },
    });
  });
});

it.each([JOB_V1, JOB_V2])(
  'random and damaged jobs of version $version are revived or refused, and pollute no prototype',
  async (whole) => {
    const words = [
      '__proto__',
      'constructor',
      'prototype',
      '%5f_proto__',
      'order',
      'lines',
      'toString',
      '0',
      'polluted',
      '$',
      '$.__proto__',
    ];
    const word = fc.constantFrom(...words);
    const path = fc.array(word, { minLength: 1, maxLength: 4 }).map((parts) => parts.join('.'));
    const record = (key, value) =>
      fc.array(fc.tuple(key, value), { maxLength: 3 }).map(Object.fromEntries);
    const { json } = fc.letrec((tie) => ({
      json: fc.oneof({ maxDepth: 3 }, fc.jsonValue({ maxDepth: 1 }), record(word, tie('json'))),
    }));
    const type = fc.constantFrom<unknown>(
      'undefined',
      'bigint',
      'Date',
      'map',
      'set',
      'Error',
      'regexp',
      ['custom', 'Buffer'],
      'ref',
      ['type', 'Order'],
      ['type', 'Object'],
      ['hook', 'Order'],
      ['error', 'Function'],
      ['class', 'Object'],
      ['typed-array', 'Function'],
    );
    const meta = fc.record({
      values: record(
        path,
        type.map((name) => [name]),
      ),
      referentialEqualities: record(path, fc.array(path)),
    });
    const text = JSON.stringify(whole);
    const damaged = fc
      .tuple(fc.nat(text.length), fc.nat(12), fc.oneof(word, fc.string({ maxLength: 2 })))
      .map(([at, cut, insert]) => {
        try {
          return JSON.parse(text.slice(0, at) + insert + text.slice(at + cut));
        } catch {
          return undefined;
        }
      })
      .filter(Boolean);
    const jobs = fc.oneof(
      fc.jsonValue(),
      damaged,
      fc.record({ json, meta }).map((payload) => ({ ...whole, payload })),
      meta.map((given) => ({ ...whole, payload: { ...whole.payload, meta: given } })),
    );

    const builtIns = [Object, Array, Function, Map, Set, Date, Error, OrderPlacedHook, Order];
    const shared = [
      ...builtIns,
      ...builtIns.map(({ prototype }) => prototype),
      Reflect.get(Object.prototype, 'toString'),
    ];
    const snapshot = () =>
      shared.flatMap((object) =>
        Reflect.ownKeys(object).map((key) => Object.getOwnPropertyDescriptor(object, key)!.value),
      );
    const before = snapshot();
    const { deliver } = await bootWithStore({ defer: { types: TYPES } });
    const outcomes = new Set();
    await fc.assert(
      fc.asyncProperty(jobs, async (job) => {
        const { hook, error } = await deliver(job);
        outcomes.add(error?.code ?? hook instanceof OrderPlacedHook);
        const now = snapshot();
        return (
          now.length === before.length && now.every((value, at) => Object.is(value, before[at]))
        );
      }),
      { seed: 1, numRuns: 3000 },
    );
    expect(outcomes).toEqual(new Set([true, 'HOOKS_UNREADABLE_JOB', 'HOOKS_UNKNOWN_ACTION']));
  },
);
