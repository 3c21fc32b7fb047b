import { join } from 'node:path';
import { runNode } from '../support/process';

const APP = join(__dirname, 'payload-limits-app.mjs');

const inSmallHeap = (where, name) => runNode('--max-old-space-size=256', APP, where, name);

const TOO_LARGE = {
  status: 0,
  output: expect.stringMatching(/^HOOKS_LIMIT .*`defer.maxPayloadBytes` \(1048576\).*\n$/),
};

describe('with a heap of 256 MB', () => {
  it.each([
    'a sparse array',
    'a sparse array of fewer holes than the limit has bytes',
    '80 levels of [x, x] over a Date',
    '80 levels of [x, x] over an empty Map',
    'a huge BigInt',
    'a huge negative BigInt',
    'a long BigInt, many times',
    'many dates under one long key',
    'many references to an object under a long key',
    'a huge key that needs escapes',
    'a huge string',
    'a huge Buffer',
    'a huge typed array',
    'a huge typed array with a toJSON',
    'a large Set',
    'a large Map',
    'many instances of a type with a long name',
    'many objects with a numeric key',
    'a huge string from toJSON',
    'a huge typed array from toJSON',
    'a sparse array from encode',
    'an instance with many fields and a short toJSON, many times',
  ])('a hook with %s is refused as too large', async (name) => {
    expect(await inSmallHeap('hook', name)).toEqual(TOO_LARGE);
  });

  it.each(['a sparse array', 'a huge BigInt'])('a context with %s is refused too', async (name) => {
    expect(await inSmallHeap('context', name)).toEqual(TOO_LARGE);
  });

  it('a refusal shows only the start of a huge key', async () => {
    expect(await inSmallHeap('hook', 'a huge key on an array')).toEqual({
      status: 0,
      output: expect.stringMatching(/^HOOKS_UNSERIALIZABLE `hook.value.{1,110}…` is a field on/),
    });
  });

  it.each([
    'many objects under one long key',
    'many objects under one key of 16,000 characters',
    'objects with a numeric key',
    '80 levels of [x, x] in version 2',
  ])('a hook with %s fits, and is delivered', async (name) => {
    expect(await inSmallHeap('hook', name)).toEqual({ status: 0, output: 'delivered\n' });
  });

  it.each([
    ['a note with a million dots in its path', 'delivered'],
    ['many notes with long paths that lead nowhere', 'delivered'],
    ['many objects under one long key', 'delivered'],
    ['a BigInt of a million digits', 'delivered'],
    ['a reference with a million dots', 'HOOKS_UNREADABLE_JOB'],
    ['notes that are a long string', 'HOOKS_UNREADABLE_JOB'],
    ['half a million levels of nesting', 'HOOKS_UNREADABLE_JOB'],
  ])('a worker outlives a stored job with %s', async (name, outcome) => {
    expect(await inSmallHeap('worker', name)).toEqual({ status: 0, output: `${outcome}\n` });
  });
});
