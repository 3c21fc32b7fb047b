// A chain is compiled once it is busy. Nothing that a user can see may change then.
import { HookAction, HookInterceptor } from 'nest-hooks';
import { RUNS_BEFORE_COMPILING } from '../../lib/runner/hook-runner';
import { action, boot, logOf, Ping } from '../support/app';
import { raise } from '../support/async';

async function busy(providers, options?) {
  const app = await boot(providers, options);
  for (let count = 0; count <= RUNS_BEFORE_COMPILING; count++) await logOf(app.hooks);
  return app;
}

describe('a busy chain', () => {
  it('calls methods of any name on their instance, and keeps that name out of the code', async () => {
    const key = '"]; throw 1; //';
    class Service {
      word = 'mine';
      handle() {}
      @HookAction(Ping)
      [key](hook) {
        hook.log.push(this.word);
      }
    }
    const compile = jest.spyOn(globalThis, 'Function');
    const { hooks } = await busy([Service, action('*/ throw 2')]);
    expect(await logOf(hooks)).toEqual(['mine', '*/ throw 2']);
    expect(compile).toHaveBeenCalledTimes(1);
    expect(compile.mock.calls[0].join()).not.toMatch(/throw \d|Service|Ping/);
  });

  it('sees a spy, and a method that has gone', async () => {
    const A = action('a');
    const { app, hooks } = await busy([A]);
    app.get(A).handle = ({ log }) => void log.push('spy');
    expect(await logOf(hooks)).toEqual(['spy']);
    app.get(A).handle = undefined;
    await expect(logOf(hooks)).rejects.toMatchObject({ code: 'HOOKS_INVALID_ACTION' });
  });

  it("honours a run's options", async () => {
    let first = () => {};
    const { hooks } = await busy([action('first', {}, () => first()), action('a'), action('b')]);
    expect(await logOf(hooks, { skip: 'a' })).toEqual(['b']);
    expect(await logOf(hooks, { reverse: true })).toEqual(['b', 'a']);
    first = () => raise('no');
    expect(await logOf(hooks, { continueOnError: true })).toEqual(['a', 'b']);

    const [controller, hook] = [new AbortController(), new Ping()];
    first = () => controller.abort('gone');
    await expect(hooks.runHook(hook, { signal: controller.signal })).rejects.toBe('gone');
    expect(hook.log).toEqual([]);
  });

  it('honours strictReturns and interceptors', async () => {
    let result;
    const strict = await busy([action('a', {}, () => result)], { strictReturns: true });
    result = 7;
    await expect(logOf(strict.hooks)).rejects.toMatchObject({ code: 'HOOKS_INVALID_RETURN' });

    @HookInterceptor(Ping, Date)
    class Mute {
      interceptAction() {}
    }
    expect(await logOf((await busy([Mute, action('a')])).hooks)).toEqual([]);
  });

  it('follows a change of its own actions, and is not compiled again for those of another hook', async () => {
    const compile = jest.spyOn(globalThis, 'Function');
    const { hooks } = await busy([action('a')]);
    hooks.on(class Other {}, () => {});
    for (let count = 0; count <= RUNS_BEFORE_COMPILING; count++) await logOf(hooks);
    expect(compile).toHaveBeenCalledTimes(1);

    for (const word of ['old', 'new']) {
      const remove = hooks.on(Ping, ({ log }) => void log.push(word));
      expect(await logOf(hooks)).toEqual(['a', word]);
      remove();
    }
  });
});
