import fc from 'fast-check';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { boot } from '../support/app';
import { JOB_V1, OrderPlacedHook, ORDER } from '../support/job-v1';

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
    await worker.perform(JSON.parse(JSON.stringify(job)), { id: '1', attempt: 1, attempts: 1 });
    return { hook: received.pop(), error: reported.pop()?.error };
  };
  return { hooks, stored, deliver };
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

it('random and damaged jobs are revived or refused, and pollute no prototype', async () => {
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
  const text = JSON.stringify(JOB_V1);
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
    fc.record({ json, meta }).map((payload) => ({ ...JOB_V1, payload })),
    meta.map((given) => ({ ...JOB_V1, payload: { ...JOB_V1.payload, meta: given } })),
  );

  const builtIns = [Object, Array, Function, Map, Set, Date, OrderPlacedHook];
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
  const { deliver } = await bootWithStore();
  const outcomes = new Set();
  await fc.assert(
    fc.asyncProperty(jobs, async (job) => {
      const { hook, error } = await deliver(job);
      outcomes.add(error?.code ?? Object.getPrototypeOf(hook));
      const now = snapshot();
      return now.length === before.length && now.every((value, at) => Object.is(value, before[at]));
    }),
    { seed: 1, numRuns: 3000 },
  );
  expect(outcomes).toEqual(
    new Set([OrderPlacedHook.prototype, 'HOOKS_UNREADABLE_JOB', 'HOOKS_UNKNOWN_ACTION']),
  );
});
