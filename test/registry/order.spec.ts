import { Controller } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
import { action, boot, logOf, logs, moduleOf, Ping } from '../support/app';
import { failureOf, gate } from '../support/async';

const orderOf = async (providers, options?) =>
  (await logOf((await boot(providers)).hooks, options)).join('');
const logging = (name) => (hook) => void hook.log.push(name);

function permutations(items) {
  if (items.length < 2) return [items];
  return items.flatMap((item, at) =>
    permutations(items.toSpliced(at, 1)).map((rest) => [item, ...rest]),
  );
}

describe('order', () => {
  it('is the root, then imports depth first; providers, then controllers; methods as written', async () => {
    @Controller()
    class Routes {
      @HookAction(Ping)
      z(hook) {
        hook.log.push('z');
      }
      @HookAction(Ping)
      a(hook) {
        hook.log.push('a');
      }
    }
    const deep = moduleOf('Deep', { providers: [action('deep')] });
    const { hooks } = await boot([action('root')], {}, [
      moduleOf('One', { imports: [deep], controllers: [Routes], providers: [action('one')] }),
      moduleOf('Two', { providers: [action('two2'), action('two1')] }),
    ]);
    hooks.on(Ping, logging('on1'));
    hooks.on(Ping, logging('on2'));
    expect((await logOf(hooks)).join(' ')).toBe('root one z a deep two2 two1 on1 on2');
  });

  it('puts higher priority first, and then catch-alls last', async () => {
    const providers = [
      action('f', { priority: -0.5 }),
      action('e', { on: [] }),
      action('c'),
      action('b', { on: [], priority: 1 }),
      action('d'),
      action('a', { priority: 1 }),
    ];
    expect(await orderOf(providers)).toBe('abcdef');
  });

  it('follows chained constraints in whatever order they are listed', async () => {
    const c = action('c', { priority: 9 });
    const chain = [
      action('a', { before: 'b' }),
      action('b', { before: [c] }),
      c,
      action('d', { after: c }),
    ];
    for (const providers of permutations(chain)) expect(await orderOf(providers)).toBe('abcd');
  });

  it('takes the best ranked action whose constraints are met', async () => {
    expect(await orderOf([action('a'), action('b'), action('c', { before: 'a' })])).toBe('bca');
    expect(await orderOf([action('a', { after: 'b' }), action('b'), action('c')])).toBe('bac');
  });

  it('reads a class as all its actions, other than the one that names it', async () => {
    class Service {
      first(hook) {
        hook.log.push('1');
      }
      second(hook) {
        hook.log.push('2');
      }
    }
    const decorate = (key, options) =>
      HookAction(Ping, options)(Service.prototype, key, { value: Service.prototype[key] });
    decorate('first', { after: Service });
    decorate('second', {});
    expect(await orderOf([action('a', { after: Service }), Service])).toBe('21a');
    expect(await orderOf([action('a', { after: 'Service.second' }), Service])).toBe('2a1');
  });

  it('moves nothing for an absent target, and warns only of an absent name', async () => {
    const providers = [
      action('a', { after: [class Absent {}, 'elsewhere'] }),
      action('b'),
      action('c', { before: 'typo' }),
      action('elsewhere', { on: [class Other {}] }),
    ];
    expect(await orderOf(providers)).toBe('abc');
    expect(logs.warn).toEqual([
      '`c` is ordered against `typo`, but no action has that name. Is it a typo?',
    ]);
  });

  it('spells out a cycle at boot, and only the cycle', async () => {
    const providers = [
      action('tail', { after: 'a' }),
      action('head', { before: 'a' }),
      action('a', { before: 'b' }),
      action('b'),
      action('c', { after: 'b', before: 'a' }),
    ];
    const error = await failureOf(boot(providers));
    expect(error.code).toBe('HOOKS_ORDER_CYCLE');
    expect(error.message).toMatch(/of `Ping` .*: `a` → `b` → `c` → `a`\. Remove/);
  });

  it.each([
    ['catch-alls', []],
    ['a subclass', [class extends Ping {}]],
  ])('finds a cycle that exists only for %s', async (_, on) => {
    const providers = [
      action('a', { on: on.length ? [Ping] : on, after: 'b' }),
      action('b', { on, after: 'a' }),
    ];
    await expect(boot(providers)).rejects.toMatchObject({ code: 'HOOKS_ORDER_CYCLE' });
  });

  it('sees no cycle between actions that never meet', async () => {
    const providers = [action('a', { before: 'b' }), action('b', { on: [class {}], before: 'a' })];
    expect(await orderOf(providers)).toBe('a');
  });

  it('is run backwards by reverse', async () => {
    const providers = [action('b'), action('c', { on: [] }), action('a', { priority: 1 })];
    expect(await orderOf(providers, { reverse: true })).toBe('cba');
  });
});

describe('leaving actions out', () => {
  const [a, b, c] = ['a', 'b', 'c'].map((name) => action(name));

  it('skip takes names and classes out of one run', async () => {
    const { hooks } = await boot([a, b, c]);
    expect(await logOf(hooks, { skip: ['a', c] })).toEqual(['b']);
    expect(await logOf(hooks, { skip: b })).toEqual(['a', 'c']);
    expect(await logOf(hooks)).toEqual(['a', 'b', 'c']);
  });

  it('disable takes them out of the app, with their constraints', async () => {
    const loop = action('loop', { before: b, after: b });
    const { hooks } = await boot([a, b, c, loop], { disable: ['a', c, 'loop', 'added', 'typo'] });
    hooks.on(Ping, logging('added'), { name: 'added' });
    expect(await logOf(hooks)).toEqual(['b']);
    expect(logs.warn).toContain(
      '`disable` lists `typo`, but no action has that name. Is it a typo?',
    );
  });

  it('when sees the current value', async () => {
    const replace = action('replace', {}, () => Object.assign(new Ping(), { log: ['new'] }));
    const when = (wanted) => ({ when: ({ log }) => log.find((entry) => entry === wanted) });
    expect(await orderOf([replace, action('+', when('new')), action('-', when('old'))])).toBe(
      'new+',
    );
  });

  it('when may not return a promise, whose rejection is reported', async () => {
    const { hooks, reported } = await boot([action('a', { when: () => Promise.reject('late') })]);
    expect(await failureOf(logOf(hooks))).toMatchObject({
      code: 'HOOKS_INVALID_RETURN',
      message: expect.stringContaining('The `when` of `a` returned a promise for `Ping`'),
    });
    expect(reported).toMatchObject([{ error: 'late', action: 'a' }]);
  });

  it('once holds when runs overlap', async () => {
    const wait = gate();
    const { hooks } = await boot([action('wait', {}, () => wait), action('once', { once: true })]);
    const runs = [logOf(hooks), logOf(hooks), logOf(hooks)];
    wait.open();
    expect(await Promise.all(runs)).toEqual([['once'], [], []]);
  });

  it('once is not used up by a run that skips the action', async () => {
    let isDue = false;
    const { hooks } = await boot([action('once', { once: true, when: () => isDue })]);
    await logOf(hooks);
    isDue = true;
    await logOf(hooks, { skip: 'once' });
    expect([await logOf(hooks), await logOf(hooks)]).toEqual([['once'], []]);
  });
});

describe('on()', () => {
  it('takes the options of an action, and gives the function that removes it', async () => {
    const { hooks } = await boot([action('a')]);
    const fn = logging('added');
    const [removeFirst] = [hooks.on(Ping, fn, { before: 'a' }), hooks.on(Ping, fn)];
    expect(await logOf(hooks)).toEqual(['added', 'a', 'added']);
    removeFirst();
    removeFirst();
    expect(await logOf(hooks)).toEqual(['a', 'added']);
    expect(await logOf(hooks, { skip: fn })).toEqual(['a']);
  });

  it('changes nothing for a run that has started', async () => {
    const { hooks } = await boot();
    const removeSelf = hooks.on(Ping, (hook) => {
      hook.log.push('self');
      removeSelf();
      removeNext();
      hooks.on(Ping, logging('new'));
    });
    const removeNext = hooks.on(Ping, logging('next'));
    expect(await logOf(hooks)).toEqual(['self', 'next']);
    expect(await logOf(hooks)).toEqual(['new']);
  });

  it('forgets a once action that has run', async () => {
    const { hooks } = await boot();
    hooks.on(Ping, logging('once'), { once: true });
    expect(await logOf(hooks)).toEqual(['once']);
    expect(hooks.describe()).toEqual([]);
  });

  it.each([
    ['its own constraints', {}, { before: 'a', after: 'a' }],
    ["the other's constraints", { before: 'b', after: 'b' }, {}],
  ])(
    'refuses an action that closes a cycle by %s, and leaves no trace',
    async (_, theirs, mine) => {
      const { hooks } = await boot([action('a', theirs)]);
      expect(() => hooks.on(Ping, logging('b'), { name: 'b', ...mine })).toThrow(
        'no possible order',
      );
      expect(await logOf(hooks)).toEqual(['a']);
    },
  );
});

it('a cycle is spelled out without the actions that merely lead to it', async () => {
  const providers = [
    action('a', { before: 'b' }),
    action('b', { before: 'a' }),
    action('c', { before: 'a' }),
  ];
  await expect(boot(providers)).rejects.toThrow(': `a` → `b` → `a`.');
});
