import { action, boot, job, logOf, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';
import { CAPPED, SCHEDULES } from '../support/back-off';

beforeEach(() => jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
afterEach(() => jest.useRealTimers());

describe.each([
  ['inline', action],
  ['in process', job],
])('the waits of a retry, %s', (_, declare) => {
  it.each(SCHEDULES)('$title', async ({ retry, random, waits }) => {
    const times: number[] = [];
    const fail = () => raise(times.push(Date.now()));
    const { hooks } = await boot([declare('flaky', { retry, continueOnError: true }, fail)]);
    jest.spyOn(Math, 'random').mockReturnValue(random);
    const run = logOf(hooks);
    while (times.length < retry.attempts) {
      await turn();
      await jest.advanceTimersToNextTimerAsync();
    }
    await run;
    expect(times.slice(1).map((time, index) => time - times[index])).toEqual(waits);
  });
});

describe('maxDelay and jitter', () => {
  it('let a back-off grow for any number of attempts, if it is capped', () => {
    const retry = { attempts: 5000, delay: 1000, factor: 2 };
    expect(() => action('a', { retry })).toThrow('or set `retry.maxDelay`');
    expect(() => action('a', { retry: { ...retry, jitter: 1 } })).toThrow('grows past');
    expect(() => action('a', { retry: { ...retry, maxDelay: 60_000 } })).not.toThrow();
  });

  it.each([
    ['maxDelay', -1],
    ['maxDelay', 2 ** 31],
    ['maxDelay', '1s'],
    ['jitter', -0.1],
    ['jitter', 1.1],
    ['jitter', NaN],
    ['jitter', true],
  ])('refuse a %s of %p', (name, value) => {
    const retry = { attempts: 2, [name]: value };
    expect(() => action('a', { retry })).toThrow(`\`retry.${name}\` must be`);
  });

  it('are shown by describe()', async () => {
    const { hooks } = await boot([action('a', { retry: { ...CAPPED, jitter: 0.5 } })]);
    expect(hooks.describe(Ping)[0].actions[0].options.retry).toEqual({ ...CAPPED, jitter: 0.5 });
  });

  it('make runHookSync refuse a wait even if chance cuts all of it', async () => {
    const retry = { attempts: 2, delay: 10, jitter: 1 };
    const { hooks } = await boot([action('a', { retry }, () => raise('down'))]);
    jest.spyOn(Math, 'random').mockReturnValue(0);
    expect((await failureOf(() => hooks.runHookSync(new Ping()))).code).toBe('HOOKS_NOT_SYNC');
  });
});
