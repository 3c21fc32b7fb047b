import { Scope } from '@nestjs/common';
import { NEVER, of } from 'rxjs';
import { HookInterceptor } from 'nest-hooks';
import { action, boot, job, Ping } from '../support/app';
import { failureOf, gate, raise, turn, whenAborted } from '../support/async';

const undoing = action('a', {}, ({ log }, { onRollback, onCleanup }) => {
  onRollback((error) => log.push(`undo ${error}`));
  onCleanup(() => log.push('clean'));
});

describe('runAround', () => {
  it('holds the cleanups until the operation has ended, and gives its result', async () => {
    const { hooks } = await boot([undoing]);
    const hook = new Ping();
    const save = async ({ log }) => (await turn(), log.push('save'), of('row'));
    expect(await hooks.runAround(hook, save)).toBe('row');
    expect(hook.log).toEqual(['save', 'clean']);
    expect(await hooks.runAround(hook, () => {})).toBeUndefined();
  });

  it.each([raise, (error) => Promise.reject(error)])(
    'rolls back if the operation fails, continueOnError or not',
    async (fail) => {
      const { hooks } = await boot([action('waits', {}, () => turn()), undoing]);
      const hook = new Ping();
      const run = hooks.runAround(hook, () => fail('no'), { continueOnError: true });
      await expect(run).rejects.toBe('no');
      expect(hook.log).toEqual(['clean', 'undo no']);
    },
  );

  it('does not start the operation after a veto', async () => {
    const { hooks } = await boot([action('veto', {}, () => raise('no'))]);
    const operation = jest.fn();
    await expect(hooks.runAround(new Ping(), operation)).rejects.toBe('no');
    expect(operation).not.toHaveBeenCalled();
  });
});

describe('collect', () => {
  it('gives each action the hook, and lists values and continued failures', async () => {
    const { hooks, reported } = await boot([
      action('zero', {}, () => 0),
      action('nothing'),
      action('fails', { continueOnError: true }, () => raise(undefined)),
      action('skipped', { when: () => false }, () => 1),
      action('hook', {}, async (hook) => hook),
      action('stops', {}, (_, { stop }) => (stop(), null)),
      action('unreached', {}, () => 2),
    ]);
    const hook = new Ping();
    expect(await hooks.collect(hook)).toStrictEqual({
      results: [
        { action: 'zero', value: 0 },
        { action: 'hook', value: hook },
        { action: 'stops', value: null },
      ],
      errors: [{ action: 'fails', error: undefined }],
    });
    expect(reported).toHaveLength(1);
  });

  it.each([
    [undefined, 1],
    [2, 2],
    [Infinity, 5],
  ])(
    'with concurrency %p runs %p at a time, and keeps the run order',
    async (concurrency, most) => {
      const counts = { now: 0, most: 0 };
      const providers = [0, 1, 2, 3, 4].map((index) =>
        action(`a${index}`, {}, async () => {
          counts.most = Math.max(counts.most, ++counts.now);
          for (let left = 5 - index; left > 0; left--) await turn();
          counts.now--;
          return index;
        }),
      );
      const { results } = await (await boot(providers)).hooks.collect(new Ping(), { concurrency });
      expect(results.map(({ value }) => value)).toEqual([0, 1, 2, 3, 4]);
      expect(counts.most).toBe(most);
    },
  );

  it('on a failure aborts the siblings, waits for them, and undoes them too', async () => {
    const { hooks, reported } = await boot([
      action('slow', {}, async ({ log }, { signal, onRollback }) => {
        log.push(`aborted: ${await whenAborted(signal)}`);
        await turn();
        onRollback((error) => log.push(`undo slow: ${error}`));
      }),
      action('obeys', {}, async (_, { signal }) => raise(await whenAborted(signal))),
      action('breaks', {}, async (_, { signal }) => (await whenAborted(signal), raise('second'))),
      action('fails', {}, () => turn().then(() => raise('first'))),
      action('unstarted'),
    ]);
    const hook = new Ping();
    await expect(hooks.collect(hook, { concurrency: 4 })).rejects.toBe('first');
    expect(hook.log).toEqual(['aborted: first', 'undo slow: first']);
    expect(reported).toMatchObject([{ action: 'breaks', error: 'second' }]);
  });

  it('keeps the first failure if the signal aborts while the siblings end', async () => {
    const controller = new AbortController();
    const { hooks } = await boot([
      action('slow', {}, (_, { signal }) =>
        whenAborted(signal).then(() => controller.abort('late')),
      ),
      action('fails', {}, () => raise('first')),
    ]);
    await expect(
      hooks.collect(new Ping(), { concurrency: 2, signal: controller.signal }),
    ).rejects.toBe('first');
  });

  it('starts no sibling after a failure that is known at once', async () => {
    const { hooks } = await boot([action('fails', {}, () => raise('no')), action('b')]);
    const hook = new Ping();
    await expect(hooks.collect(hook, { concurrency: Infinity })).rejects.toBe('no');
    expect(hook.log).toEqual([]);
  });

  it('undoes only the sibling whose failure is continued', async () => {
    const { hooks } = await boot([
      action('fails', { continueOnError: true }, async ({ log }, { onRollback }) => {
        onRollback(() => log.push('undo fails'));
        raise(await turn());
      }),
      undoing,
    ]);
    const hook = new Ping();
    await hooks.collect(hook, { concurrency: 2 });
    expect(hook.log).toEqual(['undo fails', 'clean']);
  });
});

describe('runWithReport', () => {
  it('tells what became of each action that the run reached', async () => {
    let now = 1000;
    jest.spyOn(performance, 'now').mockImplementation(() => now);
    const { hooks } = await boot([
      action('ok', {}, async () => void (now += 7)),
      action('unwanted', { when: () => false }),
      action('left out'),
      action('broken', { continueOnError: true, retry: { attempts: 2 } }, () => raise((now += 2))),
      job('job'),
      action('stops', {}, (_, { stop }) => stop()),
      action('unreached'),
    ]);
    const value = new Ping();
    expect(await hooks.runWithReport(value, { skip: 'left out' })).toStrictEqual({
      value,
      stoppedBy: 'stops',
      steps: [
        { action: 'ok', outcome: 'ok', durationMs: 7 },
        { action: 'unwanted', outcome: 'skipped', durationMs: 0 },
        { action: 'left out', outcome: 'skipped', durationMs: 0 },
        { action: 'broken', outcome: 'failed', durationMs: 4, error: 1011 },
        { action: 'job', outcome: 'deferred', durationMs: 0 },
        { action: 'stops', outcome: 'ok', durationMs: 0 },
      ],
    });
  });

  it('passes values on and fails as runHook does', async () => {
    const { hooks } = await boot([undoing, action('b', {}, async () => 0)]);
    expect(await hooks.runWithReport(new Ping())).toMatchObject({ value: 0, stoppedBy: undefined });
    hooks.on(Ping, () => raise('no'));
    const hook = new Ping();
    await expect(hooks.runWithReport(hook)).rejects.toBe('no');
    expect(hook.log).toEqual(['clean', 'undo no']);
  });
});

describe('runHookSync', () => {
  it('does all that needs no waiting', async () => {
    const { hooks } = await boot([
      undoing,
      action('b', { retry: { attempts: 2 }, timeout: 5 }, (hook, { attempt }) =>
        attempt === 1 ? raise(0) : of(hook.log),
      ),
      action('unwanted', { when: () => false }, async () => {}),
    ]);
    expect(hooks.runHookSync(new Ping())).toEqual(['clean']);
  });

  const scoped = action('x');
  it.each([
    ['is async', action('x', {}, async ({ log }) => log.push('started'))],
    ['returned a pending result', action('x', { retry: { attempts: 2 } }, () => Promise.resolve())],
    ['returned a pending result', action('x', {}, () => NEVER)],
    ['is deferred', job('x')],
    ['has to pause', action('x', { retry: { attempts: 2, delay: 1 } }, () => raise(0))],
    ['is request-scoped', { provide: scoped, useClass: scoped, scope: Scope.REQUEST }],
  ])('refuses an action that %s, and rolls back', async (reason, provider) => {
    const { hooks } = await boot([undoing, provider, action('later')]);
    const hook = new Ping();
    const error = await failureOf(() => void hooks.runHookSync(hook, { continueOnError: true }));
    expect(error.code).toBe('HOOKS_NOT_SYNC');
    expect(error.message).toContain(`cannot run \`Ping\`: \`x\` ${reason}`);
    expect(hook.log).toEqual(['clean', `undo ${error}`]);
  });

  it('aborts the work that it has refused, and reports its failure', async () => {
    const pending = gate();
    let signal;
    const { hooks, reported } = await boot([
      action('x', {}, (_, context) => ((signal = context.signal), pending)),
    ]);
    expect(() => hooks.runHookSync(new Ping())).toThrow('pending result');
    expect(signal.aborted).toBe(true);
    pending.fail('late');
    await turn();
    expect(reported).toMatchObject([{ action: 'x', error: 'late' }]);
  });

  it('starts an async cleanup, and reports that it could not wait', async () => {
    const { hooks, reported } = await boot([
      undoing,
      action('x', {}, ({ log }, { onCleanup }) => onCleanup(async () => log.push('started'))),
    ]);
    expect(hooks.runHookSync(new Ping()).log).toEqual(['started', 'clean']);
    expect(reported).toMatchObject([{ action: 'x', error: { code: 'HOOKS_NOT_SYNC' } }]);
  });

  describe.each(['interceptRun', 'interceptAction'])('with an %s', (method) => {
    const bootWith = (intercept) => {
      @HookInterceptor()
      class Wrapper {
        [method] = intercept;
      }
      return boot([Wrapper, undoing]);
    };

    it('reports the failure of a refused one', async () => {
      const { hooks, reported } = await bootWith(() => Promise.reject('late'));
      expect(() => hooks.runHookSync(new Ping())).toThrow('pending result');
      await turn();
      expect(reported).toMatchObject([{ action: 'Wrapper', error: 'late' }]);
    });

    it('gives next() the result itself', async () => {
      const { hooks } = await bootWith((_, next) => [next() instanceof Promise]);
      expect(hooks.runHookSync(new Ping())).toEqual([false]);
    });

    it.each([
      ['is async', async (_, next) => next(), 0],
      ['returned a pending result', (_, next) => Promise.resolve(next()), 2],
    ])('refuses one that %s', async (reason, intercept, undone) => {
      const { hooks } = await bootWith(intercept);
      const hook = new Ping();
      expect(() => hooks.runHookSync(hook, { continueOnError: true })).toThrow(
        `\`Wrapper\` ${reason}`,
      );
      expect(hook.log).toHaveLength(undone);
    });
  });
});
