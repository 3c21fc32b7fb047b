// Hands one named value to a job, or one named payload to a worker, and prints what became of it.
// Its spec starts it with a small heap, which unbounded work would fill.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HooksModule, HooksService } from 'nest-hooks';
import { JOB_BACKEND } from '../../dist/esm/jobs/job-queue.js';

// oxlint-disable-next-line unicorn/no-new-array -- The holes are the point.
const sparse = (length) => new Array(length);

class Carrier {
  constructor(value) {
    this.value = value;
  }
}

class Encoded extends Carrier {}

class Converted extends Carrier {
  toJSON() {
    return this.value;
  }
}

class Bytes extends Uint8Array {
  toJSON() {
    return sparse(this.length);
  }
}

class LongNamed {}

const times = (length, create) => Array.from({ length }, (_, index) => create(index));
const doubled = (levels, core) => times(levels, Number).reduce((inner) => [inner, inner], core);
const longKey = (length) => 'k'.repeat(length);
const needsVersion2 = /x/;

const VALUES = {
  'a sparse array': () => sparse(5e7),
  'a sparse array of fewer holes than the limit has bytes': () => ({
    [longKey(1000)]: sparse(5e5),
  }),
  '80 levels of [x, x] over a Date': () => doubled(80, new Date(0)),
  '80 levels of [x, x] over an empty Map': () => doubled(80, new Map()),
  'a huge BigInt': () => 1n << 500_000_000n,
  'a huge negative BigInt': () => -(1n << 500_000_000n),
  'a long BigInt, many times': () => sparse(1e5).fill(10n ** 50_000n),
  'many dates under one long key': () => ({ [longKey(5e5)]: times(2e4, (ms) => new Date(ms)) }),
  'many references to an object under a long key': () => {
    const shared = {};
    return [needsVersion2, { [longKey(5e5)]: shared }, sparse(1e5).fill(shared)];
  },
  'a huge key that needs escapes': () => ({ ['.'.repeat(1e8)]: 1 }),
  'a huge key on an array': () => Object.assign([], { ['.'.repeat(1e8)]: 1 }),
  'a huge string': () => 'x'.repeat(5e8),
  'a huge Buffer': () => Buffer.alloc(1e9),
  'a huge typed array': () => new Float64Array(1e8),
  'a huge typed array with a toJSON': () => new Bytes(1e8),
  'a large Set': () => new Set(times(2e6, Number)),
  'a large Map': () => new Map(times(1e6, (key) => [key, undefined])),
  'many instances of a type with a long name': () => times(1e5, () => new LongNamed()),
  'many objects with a numeric key': () => sparse(3e5).fill({ 1000: 1 }),
  'a huge string from toJSON': () => new Converted('x'.repeat(5e8)),
  'a huge typed array from toJSON': () => new Converted(new Uint8Array(1e8)),
  'a sparse array from encode': () => new Encoded(sparse(5e7)),
  'an instance with many fields and a short toJSON, many times': () => {
    const fields = Object.fromEntries(times(1e5, (index) => [`field${index}`, index]));
    return sparse(5e5).fill(Object.assign(new Converted('short'), fields));
  },

  'many objects under one long key': () => [
    needsVersion2,
    { [longKey(4e5)]: times(1e5, () => ({})) },
  ],
  'many objects under one key of 16,000 characters': () => [
    needsVersion2,
    { [longKey(16_000)]: times(2e5, () => []) },
  ],
  'objects with a numeric key': () => sparse(8e4).fill({ 1000: 1 }),
  '80 levels of [x, x] in version 2': () => [doubled(80, new Date(0)), needsVersion2],
};

const noted = (value, values) => ({ json: { value }, meta: { values } });

/** Payloads of about a megabyte that this library would not write. */
const PAYLOADS = {
  'a note with a million dots in its path': () => noted(1, { ['.'.repeat(1e6)]: ['Date'] }),
  'many notes with long paths that lead nowhere': () =>
    noted(1, Object.fromEntries(times(5000, (id) => [id + '.'.repeat(200), ['Date']]))),
  'many objects under one long key': () => noted({ [longKey(4e5)]: times(2e5, () => ({})) }),
  'a BigInt of a million digits': () => noted('7'.repeat(1e6), { value: ['bigint'] }),
  'a reference with a million dots': () => noted(`$${'.'.repeat(1e6)}`, { value: ['ref'] }),
  'notes that are a long string': () => noted(1, 'x'.repeat(1e6)),
  'half a million levels of nesting': () => noted(JSON.parse('['.repeat(5e5) + ']'.repeat(5e5))),
};

const onError = (error) => console.log(error.code);

async function start(defer, providers = []) {
  class App {}
  Module({ imports: [HooksModule.forRoot({ defer, onError })], providers })(App);
  const app = await NestFactory.createApplicationContext(App, { logger: false });
  const hooks = app.get(HooksService);
  hooks.on(Carrier, () => console.log('delivered'), { name: 'job', defer: true });
  return { app, hooks };
}

async function send(value, context) {
  const types = [
    { type: Encoded, encode: (encoded) => encoded.value, decode: (data) => new Encoded(data) },
    { type: LongNamed, name: longKey(1e5) },
  ];
  const { app, hooks } = await start({ types, context });
  try {
    await hooks.runHook(new Carrier(value));
  } catch (error) {
    console.log(error.cause.code, error.cause.message);
  }
  await app.close();
}

async function deliver(payload) {
  let worker;
  const createBackEnd = (given) => {
    worker = given;
    return { add() {} };
  };
  const { app } = await start({}, [{ provide: JOB_BACKEND, useValue: createBackEnd }]);
  const job = { version: 2, action: 'job', hook: 'Carrier', payload };
  await worker.start(job, { id: '1', attempt: 1, attempts: 1 }).outcome;
  await app.close();
}

const [where, name] = process.argv.slice(2);
if (where === 'hook') await send(VALUES[name]());
if (where === 'context') await send(1, { capture: VALUES[name], restore: (_, next) => next() });
if (where === 'worker') await deliver(PAYLOADS[name]());
