import {
  Hook,
  HookAction,
  HookInterceptor,
  HooksError,
  HooksModule,
  HooksService,
} from 'nest-hooks';
import { action, boot, logOf, Ping } from '../support/app';
import { failureOf } from '../support/async';

async function refusal(work) {
  const error = await failureOf(work);
  expect(error).toBeInstanceOf(HooksError);
  return `${error.code} ${error.message}`;
}

describe('a hook that is not an instance of a class', () => {
  it.each([
    [Ping, 'the class `Ping` itself. Pass `new Ping(…)`'],
    [{ secret: 1 }, 'a plain object'],
    [Object.create(null), 'a plain object'],
    [[], 'an array'],
    [Promise.resolve(new Ping()), 'a promise'],
    ['Ping', 'a string'],
    [0, 'a number'],
    [null, 'null'],
    [undefined, 'undefined'],
  ])('is refused by every way to run: %p', async (hook: any, what) => {
    const { hooks } = await boot([action('all', { on: [] })]);
    const expected = `HOOKS_INVALID_HOOK A hook must be an instance of a class, not ${what}`;
    // Called outside `refusal`, since these must reject and never throw.
    for (const run of [
      hooks.runHook(hook),
      hooks.runAround(hook, () => {}),
      hooks.collect(hook),
      hooks.runWithReport(hook),
      () => hooks.runHookSync(hook),
    ]) {
      expect(await refusal(run)).toContain(expected);
    }
  });
});

describe('a hook class', () => {
  it.each([[[undefined]], [[Ping, undefined]], [[undefined, Ping]]])(
    'that is undefined is a circular import, never a catch-all: %p',
    async (on: any[]) => {
      class Early {
        handle() {}
        interceptRun() {}
      }
      const { hooks } = await boot();
      for (const declare of [
        () => HookAction(...on)(Early),
        () => HookAction(...on, { priority: 1 })(Early),
        () => HookInterceptor(...on)(Early),
        () => hooks.on(undefined as any, () => {}),
      ]) {
        expect(await refusal(declare)).toMatch(/^HOOKS_INVALID_HOOK .*circular import/);
      }
    },
  );

  it.each(['Ping', new Ping(), Object, () => {}, null])('cannot be %p', async (hook: any) => {
    const { hooks } = await boot();
    expect(await refusal(() => action('a', { on: [hook] }))).toMatch(/INVALID_HOOK .* on `a`/);
    expect(await refusal(() => hooks.describe(hook))).toMatch(/INVALID_HOOK `describe\(\)`/);
  });
});

describe('an action', () => {
  it('without handle stops the boot', async () => {
    @HookAction(Ping)
    class Empty {}
    expect(await refusal(boot([Empty]))).toMatch(/INVALID_ACTION `Empty` .* no `handle` method/);
  });

  it('cannot be a static method, a getter or a property', async () => {
    class Holder {
      static shared() {}
      get value() {
        return 1;
      }
    }
    const decorate: any = HookAction(Ping);
    for (const [target, key] of [
      [Holder, 'shared'],
      [Holder.prototype, 'value'],
      [Holder.prototype, 'field'],
    ] as const) {
      const descriptor = Object.getOwnPropertyDescriptor(target, key);
      expect(await refusal(() => decorate(target, key, descriptor))).toContain(
        `HOOKS_INVALID_ACTION \`@HookAction\` on \`Holder.${key}\``,
      );
    }
  });

  it('must be a function, as must a rollback, a cleanup and an operation', async () => {
    const { hooks } = await boot([action('a', {}, (hook, context) => context[hook.log[0]](7))]);
    expect(await refusal(() => hooks.on(Ping, {} as any))).toContain('must be a function');
    expect(await refusal(hooks.runAround(new Ping(), Promise.resolve() as any))).toContain(
      'the operation must be a function',
    );
    for (const kind of ['Rollback', 'Cleanup']) {
      const hook = Object.assign(new Ping(), { log: [`on${kind}`] });
      expect(await refusal(hooks.runHook(hook))).toContain(
        `INVALID_ACTION On \`Ping\`, \`a\` registered a number as a ${kind.toLowerCase()}.`,
      );
    }
  });
});

describe('an option', () => {
  it.each([
    ['prority', { prority: 1 }],
    ['name', { name: '' }],
    ['priority', { priority: NaN }],
    ['priority', { priority: Infinity }],
    ['priority', { priority: '1' }],
    ['before', { before: undefined }],
    ['after', { after: [undefined] }],
    ['after', { after: '' }],
    ['when', { when: true }],
    ['once', { once: 1 }],
    ['timeout', { timeout: -1 }],
    ['timeout', { timeout: 0 }],
    ['timeout', { timeout: 2 ** 31 }],
    ['retry', { retry: 3 }],
    ['retry.attempts', { retry: {} }],
    ['retry.attempts', { retry: { attempts: 0 } }],
    ['retry.attempts', { retry: { attempts: 1.5 } }],
    ['retry.delay', { retry: { attempts: 2, delay: -1 } }],
    ['retry.delay', { retry: { attempts: 2, delay: 2 ** 31 } }],
    ['retry.delay', { retry: { attempts: 40, delay: 1000, factor: 2 } }],
    ['retry.factor', { retry: { attempts: 2, factor: 0 } }],
    ['retry.tries', { retry: { attempts: 2, tries: 2 } }],
    ['continueOnError', { continueOnError: 'yes' }],
    ['name', { defer: true }],
  ])('of an action is refused by name where it is declared: %s in %p', async (name, options) => {
    const { hooks } = await boot();
    const expected = (owner) => new RegExp(`^HOOKS_INVALID_OPTION .*\`${owner}\`: .*\`${name}\``);
    expect(await refusal(() => action('a', options))).toMatch(expected('a'));
    expect(await refusal(() => hooks.on(Ping, () => {}, options as any))).toMatch(expected('Ping'));
    expect(hooks.describe()).toEqual([]);
  });

  it.each([
    ['signal', { signal: new AbortController() }],
    ['request', { request: 'GET /' }],
    ['skip', { skip: [undefined] }],
    ['reverse', { reverse: 1 }],
    ['concurrency', { concurrency: 0 }],
    ['concurrency', { concurrency: 1.5 }],
    ['timeout', { timeout: 5 }],
  ])('of a run is refused before any action: %s in %p', async (name, options: any) => {
    const { hooks } = await boot([action('a')]);
    const hook = new Ping();
    for (const run of [hooks.runHook(hook, options), hooks.collect(hook, options)]) {
      expect(await refusal(run)).toMatch(
        new RegExp(`INVALID_OPTION A run of \`Ping\`.*\`${name}\``),
      );
    }
    expect(hook.log).toEqual([]);
  });

  it.each([
    ['disabled', { disabled: [] }],
    ['onError', { onError: 'log' }],
    ['warnAfter', { warnAfter: -1 }],
    ['maxDepth', { maxDepth: 0 }],
    ['defer.concurrency', { defer: { concurrency: 0 } }],
    ['defer.drainTimeout', { defer: { drainTimeout: Infinity } }],
  ])('of the module is refused by name: %s in %p', async (name, options: any) => {
    expect(await refusal(() => HooksModule.forRoot(options))).toContain(`\`${name}\``);
  });

  it('of @Hook is refused by name', async () => {
    expect(await refusal(() => Hook({ name: 7 } as any)(class Odd {}))).toMatch(/`Odd`: `name`/);
  });

  it('at the edge of its range, or undefined, is taken', async () => {
    const retry = { attempts: 2, delay: 2 ** 31 - 1, factor: 9 };
    const { hooks } = await boot([action('a', { timeout: 2 ** 31 - 1, retry, when: undefined })]);
    expect(await logOf(hooks, { signal: undefined, skip: [] })).toEqual(['a']);
  });
});

it('HooksService in a list of providers is refused at boot', async () => {
  expect(await refusal(boot([HooksService]))).toContain('Take it out of `providers`');
});
