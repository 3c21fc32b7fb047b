import { formatHooks, Snooze } from 'nest-hooks';
import { action, boot, job, logOf, logs } from '../support/app';
import { failureOf, gate, never, raise, turn, until } from '../support/async';

const A_DAY = 86_400_000;

class Event {
  constructor(
    readonly key: string,
    readonly name: string,
  ) {}
}

async function start(work: (name, context) => unknown, options = {}, root = {}) {
  const started: string[] = [];
  const handle = ({ name }, context) => (started.push(name), work(name, context));
  const ordered = { key: ({ key }) => key };
  const app = await boot([job('send', { on: [Event], ordered, ...options }, handle)], root);
  /** The first letter of a name is its key. */
  const send = async (...names: string[]) => {
    for (const name of names) await app.hooks.runHook(new Event(name[0], name));
  };
  return { ...app, started, send };
}

describe('ordered jobs in memory', () => {
  it('run one at a time for each key, beside other keys, and drain() waits for all', async () => {
    const release = gate();
    const { hooks, started, send } = await start((name) => name === 'a1' && release, undefined, {
      defer: { concurrency: 2 },
    });
    await send('a1', 'a2', 'a3', 'b1', 'b2');
    await until(() => started.includes('b2'));
    expect(started).toEqual(['a1', 'b1', 'b2']);
    release.open();
    await hooks.drain();
    await send('a4');
    await hooks.drain();
    expect(started.slice(3)).toEqual(['a2', 'a3', 'a4']);
  });

  it('keep their place through a delay, a retry and a snooze', async () => {
    const errors = ['no', new Snooze(5)];
    const { started, send } = await start(() => errors.length > 0 && raise(errors.shift()), {
      retry: { attempts: 2, delay: 5 },
      delay: ({ name }) => (name === 'a1' ? 20 : 0),
    });
    await send('a1', 'a2');
    await until(() => started.includes('a2'));
    expect(started).toEqual(['a1', 'a1', 'a1', 'a2']);
  });

  it('go on after one has failed for good, or has timed out', async () => {
    const work = (name) => (name === 'a1' ? raise('no') : name === 'a2' && never());
    const { hooks, started, reported, send } = await start(work, { timeout: 5 });
    await send('a1', 'a2', 'a3');
    await hooks.drain();
    expect([started, reported.length]).toEqual([['a1', 'a2', 'a3'], 2]);
  });

  it('compare keys exactly, and within one action', async () => {
    const keys = [
      '',
      ' ',
      'a',
      'A',
      'a ',
      'a\0',
      '\u00e9',
      'e\u0301',
      '\ud800',
      '\ud801',
      '\ufffd',
    ];
    keys.push('__proto__', 'x'.repeat(100_000));
    const release = gate();
    const handle = jest.fn(() => release);
    const options = { on: [Event], ordered: { key: ({ key }) => key } };
    const { hooks } = await boot([job('one', options, handle), job('two', options, handle)], {
      defer: { concurrency: Infinity },
    });
    for (const key of [...keys, ...keys]) await hooks.runHook(new Event(key, ''));
    await until(() => handle.mock.calls.length >= 2 * keys.length);
    await turn();
    expect(handle).toHaveBeenCalledTimes(2 * keys.length);
    release.open();
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(4 * keys.length);
  });

  it('count towards maxPending until they have run', async () => {
    const release = gate();
    const { hooks, started, send } = await start(() => release, {}, { defer: { maxPending: 2 } });
    await send('a1', 'a2');
    expect((await failureOf(send('a3'))).cause.code).toBe('HOOKS_LIMIT');
    release.open();
    await hooks.drain();
    await send('a4', 'a5');
    await hooks.drain();
    expect(started).toEqual(['a1', 'a2', 'a4', 'a5']);
  });

  it('all run at a shutdown, in order', async () => {
    const { app, started, reported, send } = await start(turn);
    await send('a1', 'a2', 'a3');
    await app.close();
    expect([started, reported]).toEqual([['a1', 'a2', 'a3'], []]);
  });

  it.each([
    ['delayed', () => {}, { delay: ({ name }) => (name === 'a1' ? A_DAY : 0) }, []],
    ['snoozed', () => raise(new Snooze(A_DAY)), {}, ['a1']],
  ])(
    'behind a %s one are not waited for, and are reported as lost',
    async (_, work, options, ran) => {
      const { app, hooks, started, reported, send } = await start(work, options);
      await send('a1', 'a2', 'a3');
      await hooks.drain();
      await app.close();
      expect(started).toEqual(ran);
      expect(reported.map(({ error }) => /was (not due|behind)/.exec(error.message)?.[1])).toEqual([
        'not due',
        'behind',
        'behind',
      ]);
    },
  );

  it('do not start behind one that a shutdown aborts, and the log has no key', async () => {
    const root = { onError: undefined, defer: { drainTimeout: 0 } };
    const ordered = { key: () => 'secret' };
    const { app, started, send } = await start(never, { ordered }, root);
    await send('a1', 'a2');
    await until(() => started.length);
    await app.close();
    expect(started).toEqual(['a1']);
    expect(logs.error).toEqual([
      expect.stringContaining('was aborted. The job is lost'),
      expect.stringContaining('was behind an earlier one of its key'),
    ]);
    expect(logs.error.join()).not.toContain('secret');
  });
});

describe('the options of a job', () => {
  const key = () => '';

  it.each([
    [{ ordered: { key } }, '`ordered` schedules a job, so it needs `defer: true`'],
    [{ transactional: true }, '`transactional` opens a transaction for a job, so it needs `defer'],
    [{ defer: true, ordered: { key }, debounce: { key } }, 'Keep `ordered` to run every job'],
    [{ defer: true, ordered: true }, '`ordered` must be an object such as { key, skipFailed }'],
    [{ defer: true, ordered: { key: 'id' } }, '`ordered.key` must be a function'],
    [{ defer: true, ordered: { key, skipFailed: 1 } }, '`ordered.skipFailed` must be true or'],
    [{ defer: true, transactional: 'yes' }, '`transactional` must be true or false'],
  ])('%p are refused, with the cure', (options, cure) => {
    expect(() => action('a', { name: 'a', ...options })).toThrow(cure);
  });

  it.each([
    [() => 7, 'The `ordered.key` of `job` must return a string, not a number'],
    [() => raise('secret'), 'The `ordered.key` of `job` threw'],
  ])('fail the hand-off if the key is %p', async (broken, message) => {
    const { hooks } = await boot([job('job', { ordered: { key: broken } })]);
    await expect(logOf(hooks)).rejects.toThrow(message);
  });

  it('show in describe() and in the map', async () => {
    const { hooks } = await boot([job('job', { ordered: { key, skipFailed: true } })]);
    expect(hooks.describe()[0].actions[0].options).toStrictEqual({
      defer: true,
      ordered: { key: true, skipFailed: true },
    });
    expect(formatHooks(hooks.describe())).toContain('[deferred, ordered, skips failed jobs]');
  });
});
