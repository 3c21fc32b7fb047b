import { inspect } from 'node:util';
import fc from 'fast-check';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { boot } from '../support/app';
import { failureOf } from '../support/async';
import { Carrier } from './courier';

class Listed {}
class Encoded extends Carrier {}

const TYPES = [
  Listed,
  { type: Encoded, encode: ({ value }) => [value], decode: ([value]) => new Encoded(value) },
];

const key = fc.oneof(
  fc.constantFrom('', '.', '\\', '%2e', '0', '1000', '$', '__proto__', 'constructor', 'é"'),
  fc.string({ maxLength: 5 }),
);

const version1Leaf = fc.oneof(
  fc.constantFrom(undefined, null, true, false, 0, -0, NaN, -Infinity, ''),
  fc.double(),
  fc.string({ unit: 'binary' }),
  fc.bigInt(),
  fc.date({ noInvalidDate: true }),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
);

const version2Leaf = fc.oneof(
  fc.constantFrom(/a\/b/gi, new URL('http://localhost/a?b')),
  fc.int16Array(),
  fc.string().map((message) => new RangeError(message)),
);

const withFields = (object, entries) =>
  Object.defineProperties(object, Object.getOwnPropertyDescriptors(Object.fromEntries(entries)));

/** Every kind that a job carries, with objects that are referred to more than once. */
const { value: anyValue } = fc.letrec((tie) => {
  const items = fc.array(tie('value'), { maxLength: 3 });
  const entries = (keys) => fc.array(fc.tuple(keys, tie('value')), { maxLength: 3 });
  return {
    value: fc.oneof(
      { maxDepth: 4 },
      { arbitrary: version1Leaf, weight: 3 },
      version2Leaf,
      items,
      tie('value').map((shared) => [shared, { again: shared }]),
      items.map((list) => new Set(list)),
      entries(tie('value')).map((list: any) => new Map(list)),
      entries(key).map((list) => withFields({}, list)),
      entries(key).map((list) => withFields(new Listed(), list)),
      tie('value').map((inner) => new Encoded(inner)),
    ),
  };
});

/** An app whose back end is the test. `write` gives the stored text, and `read` what the action got. */
async function bootWithStore(defer = {}) {
  let worker, text, received;
  const createBackEnd = (given) => {
    worker = given;
    return { add: async (job) => void (text = job.text) };
  };
  const { hooks, reported } = await boot([{ provide: JOB_BACKEND, useValue: createBackEnd }], {
    defer: { types: TYPES, ...defer },
  });
  hooks.on(Carrier, (hook) => void (received = hook), { name: 'job', defer: true });
  return {
    write: async (value): Promise<string> => {
      await hooks.runHook(new Carrier(value));
      return text;
    },
    read: async (job) => {
      received = undefined;
      await worker.start(job, { id: '1', attempt: 1, attempts: 1 }).outcome;
      return { hook: received, error: reported.pop()?.error };
    },
  };
}

/** The bytes that count towards `maxPayloadBytes`. */
function sizeOf(text) {
  const { payload, context } = JSON.parse(text);
  return Buffer.byteLength(JSON.stringify(payload) + (context ? JSON.stringify(context) : ''));
}

describe('the writer', () => {
  const LIMIT = 200_000;

  it.each(['hook', 'context'])(
    'takes a %s of exactly the limit, and no byte more',
    async (part) => {
      let captured;
      const context = { capture: () => captured, restore: (_, next) => next() };
      const unlimited = await bootWithStore({ context, maxPayloadBytes: Infinity });
      const limited = await bootWithStore({ context, maxPayloadBytes: LIMIT });
      const versions = new Set();
      await fc.assert(
        fc.asyncProperty(anyValue, async (value) => {
          captured = part === 'context' ? value : null;
          const padded = (length) => ['x'.repeat(length), part === 'hook' ? value : null];
          const room = LIMIT - sizeOf(await unlimited.write(padded(0)));
          const text = await limited.write(padded(room));
          expect(text === (await unlimited.write(padded(room)))).toBe(true);
          expect((await failureOf(limited.write(padded(room + 1)))).cause.code).toBe('HOOKS_LIMIT');
          versions.add(JSON.parse(text).version);
        }),
        { seed: 1, numRuns: 400 },
      );
      expect(versions).toEqual(new Set([1, 2]));
    },
  );

  // In a long list, one byte too many for each item would outweigh what is not counted early.
  it('does not overestimate any kind of value', async () => {
    const unlimited = await bootWithStore({ maxPayloadBytes: Infinity });
    const limited = await bootWithStore({ maxPayloadBytes: LIMIT });
    const empty = fc.constantFrom([], {}, new Set(), new Map(), [0], { 0: 0 }, new Map([[0, 0]]));
    await fc.assert(
      fc.asyncProperty(fc.oneof(empty, version1Leaf, version2Leaf), async (item) => {
        const items = Array.from({ length: 200 }, () => item);
        const room = LIMIT - sizeOf(await unlimited.write(['', items]));
        expect(sizeOf(await limited.write(['x'.repeat(room), items]))).toBe(LIMIT);
      }),
      { seed: 1, numRuns: 200 },
    );
  });

  // A payload that looks small is not measured, so none may be larger than it can look.
  it('refuses a list of the values that it counts least for, once that is a byte too large', async () => {
    const unlimited = await bootWithStore({ maxPayloadBytes: Infinity });
    for (const item of [-0.000_001_234_567_890_123_456_7, '\0'.repeat(50), false, { '\0': NaN }]) {
      const items = Array.from({ length: 200 }, () => item);
      const maxPayloadBytes = sizeOf(await unlimited.write(items)) - 1;
      const { write } = await bootWithStore({ maxPayloadBytes });
      expect((await failureOf(write(items))).cause.code).toBe('HOOKS_LIMIT');
    }
  });

  it('takes a BigInt with as many digits as fit', async () => {
    const { write } = await bootWithStore({ maxPayloadBytes: 5000 });
    const digits = 5000 - sizeOf(await write(9n)) + 1;
    expect(sizeOf(await write(10n ** BigInt(digits) - 1n))).toBe(5000);
    expect((await failureOf(write(10n ** BigInt(digits)))).cause.code).toBe('HOOKS_LIMIT');
  });

  it.each([
    ['a listed class', () => new Listed()],
    [
      'a cycle',
      () => {
        const cycle: unknown[] = [];
        cycle.push(cycle);
        return cycle;
      },
    ],
  ])('keeps shared objects whose copies would not fit, if %s comes after them', async (_, last) => {
    const { write, read } = await bootWithStore({ maxPayloadBytes: 5000 });
    const dates = Array.from({ length: 8 }).reduce((inner) => [inner, inner], new Date(0));
    const { hook } = await read(JSON.parse(await write([dates, last()])));
    expect(hook.value[0][0]).toBe(hook.value[0][1]);
    expect((await failureOf(write([dates]))).cause.code).toBe('HOOKS_LIMIT');
  });
});

describe('the reader', () => {
  it('gives back what was written, and that is written the same again', async () => {
    const { write, read } = await bootWithStore();
    const show = (value) => inspect(value, { depth: null, maxStringLength: null });
    await fc.assert(
      fc.asyncProperty(anyValue, async (value) => {
        const text = await write(value);
        const { hook } = await read(JSON.parse(text));
        expect(show(hook.value)).toBe(show(value));
        expect(await write(hook.value)).toBe(text);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });

  it('reads a job with one part replaced, or says that it is unreadable', async () => {
    const { write, read } = await bootWithStore();
    const slotsIn = (json) =>
      Object.entries(typeof json === 'object' ? (json ?? {}) : {}).flatMap(([name, part]) => [
        [json, name],
        ...slotsIn(part),
      ]);
    const replacement = fc.oneof(
      fc.jsonValue({ maxDepth: 1 }),
      fc.constantFrom<unknown>('$', '$.value', '$.value.0', 'ref', 'map', 'set', ['ref'], ['Date']),
    );
    const outcomes = new Set();
    await fc.assert(
      fc.asyncProperty(anyValue, fc.nat(), replacement, async (value, index, part) => {
        const job = JSON.parse(await write(value));
        const slots = slotsIn(job.payload);
        const [owner, name] = slots[index % slots.length];
        owner[name] = part;
        const { hook, error } = await read(job);
        outcomes.add(error?.code ?? hook.constructor.name);
      }),
      { seed: 1, numRuns: 2000 },
    );
    expect(outcomes).toEqual(new Set(['Carrier', 'HOOKS_UNREADABLE_JOB']));
  });
});
