import { inspect } from 'node:util';
import fc from 'fast-check';
import { failureOf } from '../support/async';
import { Carrier, courier } from './courier';

const nestedIn = (levels) => Array.from({ length: levels }).reduce((inner) => [inner], 'core');

describe('what a job carries', () => {
  it('is any mix of the supported types, under any keys', async () => {
    const key = fc.oneof(
      fc.constantFrom(
        '',
        '.',
        '\\',
        '%2e',
        '0',
        '__proto__',
        'constructor',
        'prototype',
        'json',
        'toJSON',
        'then',
      ),
      fc.string(),
    );
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(undefined, null, true, -0, NaN, Infinity, -Infinity),
        fc.oneof(
          fc.double(),
          fc.string({ unit: 'binary' }),
          fc.bigInt(),
          fc.date({ noInvalidDate: true }),
        ),
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
        fc.array(tie('value'), { maxLength: 3 }),
        fc.array(tie('value'), { maxLength: 3 }).map((items) => new Set(items)),
        fc
          .array(fc.tuple(tie('value'), tie('value')), { maxLength: 3 })
          .map((pairs) => new Map(pairs)),
        fc.array(fc.tuple(key, tie('value')), { maxLength: 3 }).map(Object.fromEntries),
      ),
    }));
    const send = await courier();
    const show = (hook) => inspect(hook, { depth: null, maxStringLength: null });
    await fc.assert(
      fc.asyncProperty(key, value, async (name, sent) => {
        const hook = Object.defineProperty(new Carrier(), name === 'then' ? 'x' : name, {
          value: sent,
          enumerable: true,
        });
        expect(show(await send(hook))).toBe(show(hook));
      }),
      { seed: 1, numRuns: 1500 },
    );
  });

  it("is a nested instance's fields or its toJSON(), and a copy for each reference", async () => {
    const shared = { id: 1 };
    class Link {
      toJSON() {
        return 'http://localhost/a';
      }
    }
    const { value } = await (
      await courier()
    )(new Carrier([new Carrier(1), new Link(), shared, shared]));
    expect(value).toStrictEqual([{ value: 1 }, 'http://localhost/a', shared, shared]);
    expect(value[2]).not.toBe(value[3]);
  });

  it('may be an instance with no fields', async () => {
    class EmptyPatch {}
    expect((await (await courier())(new Carrier(new EmptyPatch()))).value).toStrictEqual({});
  });

  it('is up to 100 levels deep', async () => {
    const send = await courier();
    expect((await send(new Carrier(nestedIn(99)))).value).toEqual(nestedIn(99));
    for (const levels of [100, 100_000]) {
      const { cause } = await failureOf(send(new Carrier(nestedIn(levels))));
      expect([cause.code, cause.message]).toEqual([
        'HOOKS_LIMIT',
        expect.stringContaining('100 levels'),
      ]);
    }
  });

  it('is refused early if shared references would make it huge', async () => {
    const bomb = Array.from({ length: 60 }).reduce((inner) => [inner, inner], 'x'.repeat(100));
    await expect((await courier())(new Carrier(bomb))).rejects.toThrow('`defer.maxPayloadBytes`');
  });

  class Secretive {
    id = 1;
    #pin = 1234;
    get pin() {
      return this.#pin;
    }
  }

  it.each([
    [{ run() {} }, '`hook.value.run` is a function'],
    [[Symbol('x')], '`hook.value[0]` is a symbol'],
    [{ [Symbol('x')]: 1 }, '`hook.value.Symbol(x)` is keyed by a symbol'],
    [new Map([[1, new WeakSet()]]), '`hook.value<value 0>` is an instance of `WeakSet`'],
    [new Set([new Date(NaN)]), '`hook.value<item 0>` is an invalid date'],
    [Object.assign([], { total: 1 }), '`hook.value.total` is a field on an array'],
    [new ArrayBuffer(1), '`hook.value` is an instance of `ArrayBuffer`'],
    [{ later: Promise.resolve() }, '`hook.value.later` is an instance of `Promise`'],
    [new Secretive(), '`hook.value` is an instance of `Secretive`, which has #private members'],
  ])('is never silently less: %#', async (value, message) => {
    const { cause } = await failureOf((await courier())(new Carrier(value)));
    expect([cause.code, cause.message]).toEqual([
      'HOOKS_UNSERIALIZABLE',
      expect.stringContaining(message),
    ]);
  });
});

describe('a hook class', () => {
  it('can take over with toJSON() and a static fromJSON()', async () => {
    class Due {
      #at;
      constructor(at) {
        this.#at = at;
      }
      toJSON() {
        return this.#at;
      }
      static fromJSON(at) {
        return new this(at);
      }
    }
    expect((await (await courier(Due))(new Due(new Date(7)))).toJSON()).toEqual(new Date(7));
  });

  it('with only a toJSON() loses no field, and its constructor is not run', async () => {
    let built = 0;
    class Redacted {
      token = ++built;
      toJSON() {
        return {};
      }
    }
    expect([(await (await courier(Redacted))(new Redacted())).token, built]).toEqual([1, 1]);
  });

  it('whose fromJSON() gives something else is reported', async () => {
    class Sloppy {
      static fromJSON(data) {
        return data;
      }
    }
    await expect((await courier(Sloppy))(new Sloppy())).rejects.toMatchObject({
      code: 'HOOKS_UNREADABLE_JOB',
      cause: { message: '`fromJSON` did not return an instance of its class' },
    });
  });
});
