import { Injectable, Scope } from '@nestjs/common';
import { defer, map } from 'rxjs';
import { HookInterceptor } from 'nest-hooks';
import { action, boot, job, logOf, named, Ping } from '../support/app';
import { failureOf, gate, never, raise, turn, whenAborted } from '../support/async';

function interceptor(name, methods, ...hooks) {
  const Interceptor = named(name, class {});
  Object.assign(Interceptor.prototype, methods);
  HookInterceptor(...hooks)(Interceptor);
  return Interceptor;
}

const logging = (label) =>
  async function ({ hook }, next) {
    hook.log.push(`${label}(`);
    try {
      return await next();
    } finally {
      hook.log.push(`)${label}`);
    }
  };

const undoing = (name, options = {}, end = (_context): unknown => undefined) =>
  action(name, options, ({ log }, context) => {
    log.push(name);
    context.onRollback(() => log.push(`undo-${name}`));
    context.onCleanup(() => log.push(`clean-${name}`));
    return end(context);
  });

describe('interceptors', () => {
  it('nest in registration order, around the run with its operation and around each attempt', async () => {
    const { hooks } = await boot([
      interceptor('One', { interceptRun: logging('R1'), interceptAction: logging('A1') }),
      interceptor('Two', { interceptRun: logging('R2') }),
      interceptor('Three', { interceptAction: logging('A3') }),
      undoing('a', { retry: { attempts: 2 } }, ({ attempt }) =>
        attempt === 1 ? raise(0) : undefined,
      ),
      action('unwanted', { when: () => false }),
    ]);
    const hook = new Ping();
    await hooks.runAround(hook, ({ log }) => log.push('operation'));
    expect(hook.log.join(' ')).toBe(
      'R1( R2( A1( A3( a clean-a undo-a )A3 )A1 A1( A3( a )A3 )A1 operation )R2 )R1 clean-a',
    );
  });

  it('are told the hook, its name, the action and the attempt', async () => {
    const seen: unknown[] = [];
    const note = (subject, next) => (seen.push(subject), next());
    const { hooks } = await boot([
      interceptor('I', { interceptRun: note, interceptAction: note }),
      action('a'),
    ]);
    const hook = await hooks.runHook(new Ping());
    expect(seen).toStrictEqual([
      { hook, hookName: 'Ping' },
      { hook, hookName: 'Ping', action: 'a', attempt: 1 },
    ]);
  });

  it('apply to the listed hooks and their subclasses, even with no action', async () => {
    class Listed extends Ping {}
    class Below extends Listed {}
    const { hooks } = await boot([interceptor('I', { interceptRun: logging('R') }, Listed)]);
    const runs = [new Ping(), new Listed(), new Below()].map((hook) => hooks.runHook(hook));
    expect((await Promise.all(runs)).map(({ log }) => log.length)).toEqual([0, 2, 2]);
  });

  it('must be singletons that intercept something', async () => {
    const Scoped = interceptor('Scoped', { interceptRun: logging('R') });
    Injectable({ scope: Scope.REQUEST })(Scoped);
    await expect(boot([Scoped])).rejects.toThrow(/`Scoped` .* is request-scoped/);
    await expect(boot([interceptor('Idle', {})])).rejects.toMatchObject({
      code: 'HOOKS_INVALID_INTERCEPTOR',
      message: expect.stringMatching(/`Idle` .* intercepts nothing/),
    });
  });

  it('see the timeout of an attempt as its failure', async () => {
    const interceptAction = (_, next) => next().catch((error) => error.code);
    const { hooks } = await boot([
      interceptor('I', { interceptAction }),
      action('a', { timeout: 1 }, never),
    ]);
    expect(await hooks.runHook(new Ping())).toBe('HOOKS_TIMEOUT');
  });

  it('leave a report with the last pass, and collect with what they return', async () => {
    const interceptRun = (_, next) => next().then(next);
    const { hooks } = await boot([interceptor('I', { interceptRun }), action('a', {}, () => 1)]);
    expect(await hooks.runWithReport(new Ping())).toMatchObject({
      value: 1,
      steps: [{ action: 'a' }],
    });
    expect((await hooks.collect(new Ping())).results).toHaveLength(1);
  });

  it('may fail or answer before any work has started', async () => {
    const retried = action('a', { retry: { attempts: 2 }, continueOnError: true });
    const failing = await boot([interceptor('I', { interceptAction: () => raise('no') }), retried]);
    expect([await logOf(failing.hooks), failing.reported]).toMatchObject([[], [{ error: 'no' }]]);

    const { hooks } = await boot([interceptor('I', { interceptRun: () => 'cached' }), retried]);
    expect(await hooks.runWithReport(new Ping())).toEqual({ value: 'cached', steps: [] });
  });

  it('drop the stop() of an attempt whose failure they replace', async () => {
    const interceptAction = (_, next) => next().catch(() => {});
    const stops = action('a', {}, (_, { stop }) => raise(stop()));
    const { hooks } = await boot([interceptor('I', { interceptAction }), stops, action('b')]);
    expect(await logOf(hooks)).toEqual(['b']);
  });
});

describe.each(['interceptRun', 'interceptAction'])('%s', (method) => {
  async function run(intercept, ...providers) {
    const { hooks, reported } = await boot([
      interceptor('I', { [method]: intercept }),
      ...providers,
    ]);
    const hook = new Ping();
    const outcome = await hooks.runHook(hook).catch((error) => ({ error }));
    return { outcome, log: hook.log.join(' '), reported };
  }

  it('may answer by itself, or change the result', async () => {
    expect(await run(() => 'cached', action('a'))).toMatchObject({ outcome: 'cached', log: '' });
    const doubling = (_, next) => defer(next).pipe(map((value: any) => value * 2));
    expect(
      await run(
        doubling,
        action('a', {}, () => 21),
      ),
    ).toMatchObject({ outcome: 42 });
  });

  it('undoes successful work if it then fails', async () => {
    expect(await run(async (_, next) => (await next(), raise('commit')), undoing('a'))).toEqual({
      outcome: { error: 'commit' },
      log: 'a clean-a undo-a',
      reported: [],
    });
  });

  it('may call next() again after a failure, which is rolled back first', async () => {
    let calls = 0;
    const again = ({ hook }, next) => next().catch(() => (hook.log.push('again'), next()));
    const flaky = undoing('a', {}, () => (++calls === 1 ? raise('once') : 'fine'));
    expect(await run(again, flaky)).toMatchObject({
      outcome: 'fine',
      log: 'a clean-a undo-a again a clean-a',
    });
  });

  it('may replace a failure, whose work stays undone', async () => {
    const fallback = (_, next) => next().catch(() => 'fallback');
    expect(
      await run(
        fallback,
        undoing('a', {}, () => raise(0)),
      ),
    ).toEqual({
      outcome: 'fallback',
      log: 'a clean-a undo-a',
      reported: [],
    });
  });

  it('has the first pass rolled back if it calls next() twice', async () => {
    const { log } = await run((_, next) => next().then(next), undoing('a'));
    expect(log).toBe('a clean-a undo-a a clean-a');
  });

  it('is reported if it forgets to wait for next(), whose work is aborted and undone', async () => {
    const forgetful = (_, next) => (next().catch(() => {}), 'early');
    const waits = undoing('a', {}, ({ signal }) => whenAborted(signal));
    expect(await run(forgetful, waits)).toMatchObject({
      outcome: 'early',
      log: 'a clean-a undo-a',
      reported: [{ action: 'I', error: { code: 'HOOKS_ABANDONED' } }],
    });
  });

  it('fails if it neither waits for next() nor answers', async () => {
    const waits = undoing('a', {}, ({ signal }) => whenAborted(signal));
    expect(await run(async (_, next) => void next(), waits)).toMatchObject({
      outcome: { error: { code: 'HOOKS_ABANDONED' } },
      log: 'a clean-a undo-a',
      reported: [],
    });
  });

  it('aborts and undoes the work that it gives up on', async () => {
    const impatient = (_, next) => Promise.race([next(), turn().then(() => raise('too slow'))]);
    const waits = undoing('a', {}, ({ signal }) => whenAborted(signal).then(() => raise('news')));
    const inner = interceptor('Inner', { [method]: (_, next) => next() });
    const { outcome, log, reported } = await run(impatient, inner, waits);
    await turn();
    expect([outcome, log]).toEqual([{ error: 'too slow' }, 'a clean-a undo-a']);
    expect(reported).toMatchObject([{ action: 'a', error: 'news' }]);
  });

  it('has the failure of an inner one reported, if nobody waits for it any more', async () => {
    const inner = interceptor('Inner', { [method]: () => turn().then(() => raise('unseen')) });
    const { outcome, reported } = await run(
      (_, next) => (next().catch(() => {}), raise('no')),
      inner,
      action('a'),
    );
    expect([outcome, reported]).toMatchObject([{ error: 'no' }, [{ error: 'unseen' }]]);
  });

  it('starts no second pass if it fails while the first is being undone', async () => {
    const slowToUndo = action(
      'a',
      {},
      ({ log }, { onRollback }) => (log.push('a'), onRollback(turn)),
    );
    const changesItsMind = async (_, next) => (await next(), next().catch(() => {}), raise('no'));
    expect(await run(changesItsMind, slowToUndo)).toEqual({
      outcome: { error: 'no' },
      log: 'a',
      reported: [],
    });
  });

  it('cannot start work after it has failed', async () => {
    let late;
    await run((_, next) => ((late = next), raise('no')), action('a'));
    expect(await failureOf(late)).toBe('no');
  });

  it('cannot start work after it has returned, or after an outer one has failed', async () => {
    let late;
    await run((_, next) => void (late = next), action('a'));
    expect((await failureOf(late)).message).toContain('`I` called `next()` after it had returned');

    const ready = gate();
    const slow = interceptor('Slow', { [method]: (_, next) => ready.then(next) });
    const impatient = (_, next) => (
      next().catch(() => {}),
      void turn().then(ready.open),
      raise('no')
    );
    expect(await run(impatient, slow, action('a'))).toEqual({
      outcome: { error: 'no' },
      log: '',
      reported: [],
    });
  });
});

describe('interceptRun', () => {
  it('holds back the hand-off, and cancels it if it fails', async () => {
    const handle = jest.fn();
    const commit = { current: gate() };
    const interceptRun = async (_, next) => (await next(), commit.current);
    const { hooks } = await boot([
      interceptor('Transaction', { interceptRun }),
      job('job', {}, handle),
    ]);
    const failed = failureOf(hooks.runHook(new Ping()));
    await turn();
    commit.current.fail('commit failed');
    await failed;
    await hooks.drain();
    expect(handle).not.toHaveBeenCalled();

    commit.current = gate();
    commit.current.open('committed');
    expect(await hooks.runHook(new Ping())).toBe('committed');
    await hooks.drain();
    expect(handle.mock.calls).toEqual([[new Ping(), expect.anything()]]);
  });

  it("does not hold back a job's cleanups", async () => {
    const clean = jest.fn();
    const { hooks } = await boot([
      interceptor('I', { interceptRun: (_, next) => next() }),
      job('job', {}, (_, { onCleanup }) => onCleanup(clean)),
    ]);
    await logOf(hooks);
    await hooks.drain();
    expect(clean).toHaveBeenCalledTimes(1);
  });

  it('is not called for a run whose signal has aborted', async () => {
    const interceptRun = jest.fn();
    const { hooks } = await boot([interceptor('I', { interceptRun })]);
    await expect(logOf(hooks, { signal: AbortSignal.abort('gone') })).rejects.toBe('gone');
    expect(interceptRun).not.toHaveBeenCalled();
  });
});
