import { inspect } from 'node:util';
import { NotFoundException } from '@nestjs/common';
import fc from 'fast-check';
import { boot, logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { Money } from '../support/job-v2';
import { Carrier, courier } from './courier';

const carrying = async (defer) => {
  const send = await courier(Carrier, { defer });
  return async (value) => (await send(new Carrier(value))).value;
};

class User {
  static built = 0;
  password = `secret ${++User.built}`;
  get initial() {
    return this.password[0];
  }
  toJSON() {
    return {};
  }
}

describe('a listed class', () => {
  it('arrives with its fields and getters, without its toJSON or its constructor', async () => {
    const user = new User();
    const built = User.built;
    const got = await (await carrying({ types: [User] }))(user);
    expect(got).toStrictEqual(user);
    expect([got.initial, User.built, logs.warn]).toEqual(['s', built, []]);
  });

  it('may be an error, and is warned of if a field has to stay behind', async () => {
    const carry = await carrying({ types: [NotFoundException, User] });
    const error = await carry(new NotFoundException('gone'));
    expect([error.getStatus(), error.message, error instanceof Error]).toEqual([404, 'gone', true]);
    await carry(Object.assign(new User(), { [Symbol('events')]: [] }));
    expect(logs.warn).toEqual([
      expect.stringMatching(/field `Symbol\(events\)`.*`encode` and `decode`/),
    ]);
  });

  it('with encode and decode serves its subclasses', async () => {
    class Tip extends Money {}
    const money = {
      type: Money,
      encode: ({ cents }) => [cents],
      decode: ([cents]) => new Money(cents),
    };
    expect((await (await carrying({ types: [money] }))(new Tip(5n))).cents).toBe(5n);
  });

  it.each([
    [{ encode: () => raise('no') }, /The `encode` of `Money` threw for `hook.value`.* `job`/],
    [
      { encode: async () => 1 },
      /The `encode` of `Money` returned an instance of `Promise`.* `job`/,
    ],
    [
      { encode: (money) => money },
      /`hook.value` is a reference to an object whose `encode`.* `job`/,
    ],
    [{ decode: () => raise('no') }, /`job`.* the `decode` of `Money` threw/],
    [{ decode: () => 7 }, /`job`.* the `decode` of `Money` returned a number/],
  ])('with a broken %p gets an error that names it and the action', async (broken, message) => {
    const types = [{ type: Money, encode: () => 1, decode: () => new Money(1), ...broken }];
    await expect((await carrying({ types }))(new Money(1))).rejects.toThrow(message);
  });

  it.each([
    [{}, 'among the fields of `Box`, which `defer.types` lists without `encode` and `decode`'],
    [
      { encode: ({ value }) => ({ value }), decode: Object },
      'Have the `encode` of `Box` leave it out',
    ],
  ])('is named when something inside it is refused: %#', async (how, cure) => {
    class Box extends Carrier {}
    const carry = await carrying({ types: [{ ...how, type: Box, name: 'Box' }] });
    const { message } = await failureOf(carry(new Box([() => {}])));
    expect(message).toContain('`hook.value.value[0]` is a function');
    expect(message).toContain(cure);
  });

  it.each([
    [[undefined], '`defer.types[0]`: `type` must be a class'],
    [[User, { type: Carrier, name: 'User' }], '`defer.types[1]`: two types are named `User`'],
    [[{ type: User, encode: String }], 'give both `encode` and `decode`'],
    [[Money], '`Money` has #private members'],
    [[class Tags extends Set {}], '`Tags` is a kind of `Set`'],
  ])('fails the boot if it cannot work: %p', async (types, message) => {
    await expect(boot([], { defer: { types } })).rejects.toThrow(message);
  });
});

describe('an unlisted instance', () => {
  class Hidden {
    token = 1;
    toJSON() {
      return {};
    }
  }

  class Row {
    data = { id: 1 };
    get id() {
      return this.data.id;
    }
    get _state() {
      return 'loaded';
    }
    save() {}
    toJSON() {
      return this.data;
    }
  }
  class Tracked {
    constructor() {
      Object.defineProperty(this, 'session', { value: 1 });
    }
  }

  it.each([
    [new Row(), '`Row`, which reaches a job without the method `save`.'],
    [
      new Tracked(),
      '`Tracked`, which reaches a job without the field `session`. List `Tracked` in `defer.types`, with `encode` and `decode`.',
    ],
    [
      new User(),
      '`User`, which reaches a job without the getter `initial`. List `User` in `defer.types`.',
    ],
    [new Hidden(), '`Hidden`, which reaches a job without the field `token`.'],
    [new NotFoundException(), '`NotFoundException`, which reaches a job without the method'],
  ])('that loses something is warned of once, or refused: %#', async (value, message) => {
    const carry = await carrying({});
    await carry({ list: [value, value] });
    await carry(value);
    expect(logs.warn).toEqual([
      expect.stringContaining(`\`hook.value.list[0]\` is an instance of ${message}`),
    ]);
    await expect((await carrying({ strictTypes: true }))(value)).rejects.toThrow(message);
  });

  it('that is only fields, or of the language, is not', async () => {
    const carry = await carrying({ strictTypes: true });
    const builtIns = [new RangeError('x'), new Map(), new Date(0), /x/g, new BigInt64Array([1n])];
    expect(await carry([new Carrier(1), ...builtIns])).toEqual([{ value: 1 }, ...builtIns]);
  });
});

it('random graphs with cycles keep their shape and their identities', async () => {
  class Node {}
  const kinds = [() => ({}), () => [], () => new Set(), () => new Map(), () => new Node()];
  const keys = fc.constantFrom('a', '', '.', '0', '$', '%2e', '__proto__', 'constructor');
  const graphs = fc.tuple(
    fc.array(fc.nat(kinds.length - 1), { minLength: 1, maxLength: 8 }),
    fc.array(fc.tuple(fc.nat(), fc.nat(), keys), { maxLength: 16 }),
  );
  /** Numbers each object as it is first met, so that equal lists mean equal graphs. */
  const outline = (root) => {
    const met = [root];
    const idOf = (value) => (met.includes(value) ? met.indexOf(value) : met.push(value) - 1);
    const rows: unknown[] = [];
    for (const object of met) {
      const isCollection = object instanceof Map || object instanceof Set;
      const entries = isCollection ? [...object.entries()] : Object.entries(object);
      const kind = Object.getPrototypeOf(object).constructor.name;
      rows.push([kind, entries.map(([key, to]) => [isCollection ? idOf(key) : key, idOf(to)])]);
    }
    return inspect(rows, { depth: null });
  };
  const send = await courier(Carrier, { defer: { types: [Node] } });
  await fc.assert(
    fc.asyncProperty(graphs, async ([drawn, edges]) => {
      const hook = new Carrier();
      const nodes: any[] = [hook, ...drawn.map((kind) => kinds[kind]())];
      hook.value = [nodes[1], hook];
      for (const [a, b, key] of edges) {
        const [from, to] = [a, b].map((at) => nodes[at % nodes.length]);
        if (Array.isArray(from)) from.push(to);
        else if (from instanceof Set) from.add(to);
        else if (from instanceof Map) from.set(to, from);
        else Object.defineProperty(from, key, { value: to, enumerable: true, configurable: true });
      }
      expect(outline(await send(hook))).toBe(outline(hook));
    }),
    { seed: 1, numRuns: 1000 },
  );
});

it.each([
  [() => 'x'.repeat(600), '`defer.maxPayloadBytes` (1000)'],
  [() => Array.from({ length: 101 }).reduce((inner) => [inner], 0), '100 levels'],
  [() => ({ run() {} }), '`context.run` is a function'],
  [() => raise('no'), '`defer.context.capture` threw'],
  [async () => 1, '`defer.context.capture` must return its data at once'],
])('a captured context is held to the same rules: %#', async (capture, message) => {
  const context = { capture, restore: (_, next) => next() };
  const carry = await carrying({ maxPayloadBytes: 1000, context });
  expect(await failureOf(carry('x'.repeat(600)))).toMatchObject({
    actions: ['job'],
    message: expect.stringContaining(message),
  });
});
