import { Scope } from '@nestjs/common';
import { formatHooks, Hook } from 'nest-hooks';
import { action, boot, job, logOf, logs, moduleOf, Ping } from '../support/app';
import { failureOf, gate, raise, turn } from '../support/async';

@Hook({ name: 'pong' })
class Pong {}

let now;
beforeEach(() => {
  now = 0;
  jest.spyOn(performance, 'now').mockImplementation(() => now);
});

describe('describe()', () => {
  it('gives plain data in run order, with what matched nothing', async () => {
    const Absent = action('Absent');
    const Scoped = action('Scoped', { on: [Ping, Pong], when: () => true, after: [Absent, 'all'] });
    const retry = { attempts: 2, when: () => true };
    const providers = [
      { provide: Scoped, useClass: Scoped, scope: Scope.REQUEST },
      action('all', { on: [], retry }),
    ];
    const { hooks } = await boot([], {}, [moduleOf('Plugin', { providers })]);
    hooks.on(Pong, function late() {}, { priority: 2, before: 'all' });

    const base = { module: 'Plugin', scope: 'singleton', catchAll: false, unmatched: [] };
    const all = {
      ...base,
      name: 'all',
      catchAll: true,
      options: { retry: { attempts: 2, when: true } },
    };
    const scoped = {
      ...base,
      name: 'Scoped',
      scope: 'request',
      options: { when: true, after: ['Absent', 'all'] },
      unmatched: ['Absent'],
    };
    const late = { ...base, name: 'late', module: null, options: { priority: 2, before: ['all'] } };
    const described = hooks.describe();
    expect(described).toEqual([
      { hook: 'Ping', actions: [all, scoped] },
      { hook: 'pong', actions: [late, all, scoped] },
      { hook: '*', actions: [all] },
    ]);
    expect(JSON.parse(JSON.stringify(described))).toEqual(described);
    expect(hooks.describe(class Unnamed {})).toEqual([{ hook: 'Unnamed', actions: [all] }]);
  });
});

describe('formatHooks', () => {
  async function described(name = 'b') {
    const providers = [
      action('a', { priority: 1, before: 'gone', timeout: 5, once: true, continueOnError: true }),
      job('job', { retry: { attempts: 3 } }),
      action('named', { name, when: () => true, after: 'a' }),
    ];
    return (await boot([], {}, [moduleOf('M', { providers })])).hooks.describe();
  }

  it('draws a text tree by default', async () => {
    expect(formatHooks(await described()).split('\n')).toEqual([
      'Ping',
      '├─ a (M) [priority 1, before gone (absent), once, timeout 5 ms, continues on error]',
      '├─ job (M) [3 attempts, deferred]',
      '└─ b (M) [after a, conditional]',
    ]);
  });

  it('draws Mermaid, where a deferred action branches off', async () => {
    expect(
      formatHooks(await described(), 'mermaid')
        .split('\n')
        .slice(3),
    ).toEqual([
      '  h0a0 -.-> h0a1["job<br>M<br>3 attempts, deferred"]',
      '  h0a0 --> h0a2["b<br>M<br>after a, conditional"]',
    ]);
  });

  it('keeps a name as text', async () => {
    const hooks = await described('"]\n<b>#1;\u001b');
    expect(formatHooks(hooks)).toContain('└─ "]\\n<b>#1;\\u001b (M)');
    expect(formatHooks(hooks, 'mermaid')).toContain(
      '["#34;#93;#92;n#60;b#62;#35;1#59;#92;u001b<br>M',
    );
  });

  it('says so if a hook has no actions', async () => {
    expect(formatHooks((await boot()).hooks.describe(Ping))).toBe('Ping (no actions)');
  });

  it('refuses other input', () => {
    expect(() => formatHooks([], 'dot' as any)).toThrow("must be 'text' or 'mermaid'");
    expect(() => formatHooks({} as any)).toThrow('pass the result of `describe()`');
  });
});

describe('trace', () => {
  it('logs one tree for a run, with nested runs, attempts and failures, and no contents', async () => {
    const { hooks } = await boot(
      [
        action('outer', {}, async () => (await turn(), void (await hooks.runHook(new Pong())))),
        action('inner', { on: [Pong] }, () => void (now += 2)),
        action(
          'flaky',
          { retry: { attempts: 2 } },
          () => ((now += 1), raise(new TypeError('secret'))),
        ),
      ],
      { trace: true },
    );
    await failureOf(hooks.runHook(Object.assign(new Ping(), { password: 'secret' })));
    expect(logs.log.map((tree) => tree.split('\n'))).toEqual([
      [
        'Ping  4.0 ms  failed: TypeError',
        '├─ outer  2.0 ms',
        '│  └─ pong  2.0 ms',
        '│     └─ inner  2.0 ms',
        '├─ flaky  1.0 ms  failed: TypeError',
        '└─ flaky (attempt 2)  1.0 ms  failed: TypeError',
      ],
    ]);
  });

  it('keeps overlapping runs apart, and works for runHookSync and for jobs', async () => {
    const { hooks } = await boot(
      [action('a', {}, () => turn()), job('job'), action('b', { on: [Pong] }, () => {})],
      { trace: true },
    );
    const runs = [logOf(hooks), logOf(hooks, { skip: 'job' })];
    hooks.runHookSync(new Pong());
    await Promise.all(runs);
    await hooks.drain();
    expect(logs.log.map((tree) => tree.replaceAll('  0.0 ms', ''))).toEqual([
      'pong\n└─ b',
      'Ping\n└─ a',
      'Ping\n└─ a',
      'Ping (deferred)\n└─ job',
    ]);
  });

  it('gives a run that outlives its parent a tree of its own', async () => {
    const end = gate();
    const { hooks } = await boot(
      [
        action('a', {}, () => void hooks.runHook(new Pong())),
        action('b', { on: [Pong] }, () => end),
      ],
      { trace: true },
    );
    await logOf(hooks);
    end.open();
    await turn();
    expect(logs.log).toEqual([
      expect.stringContaining('pong  still running'),
      'pong  0.0 ms\n└─ b  0.0 ms',
    ]);
  });
});

describe('warnAfter', () => {
  it('logs the attempts that take longer, failed or not', async () => {
    const { hooks } = await boot(
      [
        action('quick', {}, () => void (now += 10)),
        action('slow', {}, async () => raise((now += 11))),
      ],
      { warnAfter: 10 },
    );
    await failureOf(logOf(hooks));
    expect(logs.warn).toEqual(['`slow` took 11.0 ms on `Ping`, more than `warnAfter` (10 ms).']);
  });
});

describe('maxDepth', () => {
  it('fails a loop across await, and shows it', async () => {
    const { hooks } = await boot(
      [
        action('a', {}, () => turn().then(() => hooks.runHook(new Pong()))),
        action('b', { on: [Pong] }, () => hooks.runHook(new Ping())),
      ],
      { maxDepth: 4 },
    );
    expect(await failureOf(logOf(hooks))).toMatchObject({
      code: 'HOOKS_MAX_DEPTH',
      message: expect.stringContaining('(4): `Ping` → `a` → `pong` → `b` → `Ping`.'),
    });
  });

  it('allows that depth, overlapping runs, and runs that start after their parent has ended', async () => {
    const done = gate();
    let polls = 0;
    const poll = () => (++polls < 5 ? hooks.runHook(new Pong()).catch(done.fail) : done.open());
    const { hooks } = await boot(
      [
        action('a', {}, async () => void (await hooks.runHook(new Pong()))),
        action('poller', { on: [Pong] }, () => void turn().then(poll)),
        job('job'),
      ],
      { maxDepth: 2 },
    );
    expect(await Promise.all([logOf(hooks), logOf(hooks), logOf(hooks)])).toHaveLength(3);
    await done;
  });
});

it('a hook that is deprecated with no advice warns all the same', async () => {
  @Hook({ deprecated: true })
  class Old {}
  await boot([action('a', { on: [Old] })]);
  expect(logs.warn).toEqual(['`a` in `RootTestModule` is attached to `Old`, which is deprecated.']);
});
