import { createMock } from '@golevelup/ts-jest';
import { mock, mockDeep } from 'jest-mock-extended';
import { HookInterceptor } from 'nest-hooks';
import { Observable } from 'rxjs';
import { action, boot, logOf, Ping } from '../support/app';
import { failureOf, raise } from '../support/async';

jest.setTimeout(3000);

const MOCKS: Record<string, () => any> = {
  createMock: () => createMock(),
  'a strict createMock': () => createMock({}, { strict: true }),
  'what a method of createMock returns': () => createMock<any>().save(),
  mock: () => mock(),
  mockDeep: () => mockDeep(),
  'a member of mockDeep': () => mockDeep<any>().user,
};

describe.each(Object.entries(MOCKS))('%s is a plain value', (_, make) => {
  it.each([
    ['returns', (value) => value],
    ['resolves with', async (value) => value],
  ])('when an action %s it', async (_, wrap) => {
    const value = make();
    const { hooks } = await boot([action('a', {}, () => wrap(value))]);
    // Enough runs for the chain to be compiled.
    for (let run = 0; run < 20; run++) expect(await hooks.runHook(new Ping())).toBe(value);
  });

  it('in `runHookSync` and `collect`', async () => {
    const value = make();
    const { hooks } = await boot([action('a', {}, () => value)]);
    expect(hooks.runHookSync(new Ping())).toBe(value);
    expect((await hooks.collect(new Ping())).results[0].value).toBe(value);
  });

  it('when an operation returns it', async () => {
    const value = make();
    const { hooks } = await boot([action('a')]);
    expect(await hooks.runAround(new Ping(), () => value)).toBe(value);
    expect(await hooks.runAround(new Ping(), async () => value)).toBe(value);
  });

  it.each(['interceptRun', 'interceptAction'])('when `%s` returns it', async (method) => {
    const value = make();
    @HookInterceptor()
    class Replace {
      [method]() {
        return value;
      }
    }
    const { hooks } = await boot([Replace, action('a')]);
    expect(await hooks.runHook(new Ping())).toBe(value);
  });

  it('when a rollback or a cleanup returns it', async () => {
    const error = new Error('refused');
    const { hooks, reported } = await boot([
      action('a', {}, (_, context) => {
        context.onRollback(make);
        context.onCleanup(async () => make());
      }),
      action('b', {}, () => raise(error)),
    ]);
    expect(await failureOf(hooks.runHook(new Ping()))).toBe(error);
    expect(reported).toEqual([]);
  });

  it('when a `when` returns it', async () => {
    const { hooks } = await boot([action('a', { when: make })]);
    expect(await logOf(hooks)).toEqual(['a']);
  });
});

it('still unwraps an Observable of another copy of rxjs', async () => {
  let other: any;
  jest.isolateModules(() => (other = require('rxjs')));
  const source = other.of('first', 'last').pipe(other.delay(1));
  expect(source).not.toBeInstanceOf(Observable);
  jest.spyOn(source, 'subscribe');

  const { hooks } = await boot([action('a', {}, () => source)]);
  expect(await hooks.runHook(new Ping())).toBe('last');
  expect(await hooks.runAround(new Ping(), async () => source)).toBe('last');
});
