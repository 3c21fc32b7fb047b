// A test for each row of docs/migrating.md.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Inject, Injectable } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { UnrecoverableError } from 'bullmq';
import {
  HookAction,
  HookInterceptor,
  HooksModule,
  HooksService,
  type IHook,
  type IHookAction,
} from 'nest-hooks';
import { action, boot, compile, job, logOf, logs, moduleOf, named, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';

const page = readFileSync(join(__dirname, '../../docs/migrating.md'), 'utf8');
const rows = [...page.matchAll(/^\| (?!You rely on|---)(.*?) +\|/gm)].map((match) => match[1]);

const hooksOf = async (...providers) => (await boot(providers)).hooks;
const logOfApp = async (providers, options?) => logOf(await hooksOf(...providers), options);
const [a, b, c] = ['a', 'b', 'c'].map((name) => action(name));
class Sub extends Ping {}

async function overlap(concurrency) {
  const slow = (name) =>
    action(name, {}, async ({ log }) => (log.push(name), await turn(), log.push('.')));
  const hook = new Ping();
  await (await hooksOf(slow('a'), slow('b'), slow('c'))).collect(hook, { concurrency });
  return hook.log.join('');
}

function wrapper(name) {
  @HookInterceptor()
  class Wrapper {
    async interceptAction({ hook }, next) {
      hook.log.push(`before ${name}`);
      await next();
      hook.log.push(`after ${name}`);
    }
  }
  return Wrapper;
}

function acquire(name, { log }, { onCleanup }) {
  if (name === 'broken') throw name;
  log.push(`open ${name}`);
  onCleanup(() => log.push(`close ${name}`));
}

async function use(...providers) {
  const hook = new Ping();
  await (await hooksOf(...providers)).runAround(hook, ({ log }) => log.push('use')).catch(() => {});
  return hook.log.join(', ');
}
const acquiring = (name) => action(name, {}, (hook, context) => acquire(name, hook, context));

@HookAction(Ping)
class Configured {
  constructor(@Inject('options') private readonly options) {}
  handle(hook) {
    hook.log.push(this.options);
  }
}

const lettered = (letter, options = {}) =>
  action(letter, options, (value) => `${typeof value === 'string' ? value : ''}${letter}`);
const waterfall = async () => (await hooksOf(lettered('a'), lettered('b'))).runHook(new Ping());
const byPriority = () => logOfApp([a, action('first', { priority: 1 })]);

const failing = (options = {}) => action('failing', options, () => raise('down'));

class Killed {
  constructor(readonly id: number) {}
}

/** What `onError` gets from one run and its jobs. */
async function errorsOf(...providers) {
  const { hooks, reported } = await boot(providers);
  await logOf(hooks);
  await hooks.drain();
  return reported.map(({ error }) => error);
}

async function callerAndJob() {
  const seen: string[] = [];
  const hooks = await hooksOf(job('x', {}, () => seen.push('job')));
  await logOf(hooks);
  seen.push('caller');
  await hooks.drain();
  return seen;
}

/** The attempts of a deferred action on these hooks. With an `error`, each attempt throws it. */
async function attemptsOf(options, toRun: Killed[], error?: unknown) {
  const attempts: { copy: Killed; attempt: number; jobId: string }[] = [];
  const hooks = await hooksOf(
    job('x', { on: [Killed], ...options }, (copy, { attempt, jobId }) => {
      attempts.push({ copy, attempt, jobId });
      if (error) throw error;
    }),
  );
  for (const hook of toRun) await hooks.runHook(hook);
  await hooks.drain();
  return attempts;
}

/** When each attempt of a failing job starts, in milliseconds after its run. */
async function startTimesOf(options) {
  const times: number[] = [];
  const hooks = await hooksOf(
    job('x', options, () => {
      times.push(Date.now());
      throw 'down';
    }),
  );
  jest.useFakeTimers({ now: 0 });
  try {
    await logOf(hooks);
    await jest.advanceTimersByTimeAsync(10_000);
  } finally {
    jest.useRealTimers();
  }
  return times;
}

/** For each row, what to do and what must come of it. */
const CASES: Record<string, [() => unknown, unknown]> = {
  '`emit` and `emitAsync`': [() => logOfApp([a, b]), ['a', 'b']],
  'Method listeners': [
    () => {
      class Listener {
        @HookAction(Ping)
        listen(hook) {
          hook.log.push('heard');
        }
      }
      return logOfApp([Listener]);
    },
    ['heard'],
  ],
  'Errors that are only logged': [
    async () => [
      await failureOf(logOfApp([failing(), a])),
      await logOfApp([failing({ continueOnError: true }), a]),
      await logOfApp([failing(), a], { continueOnError: true }),
    ],
    ['down', ['a'], ['a']],
  ],
  'Listeners that nobody awaits': [callerAndJob, ['caller', 'job']],
  Wildcards: [
    async () => (await (await hooksOf(a, action('all', { on: [] }))).runHook(new Sub())).log,
    ['a', 'all'],
  ],
  'Listeners that go first': [byPriority, ['first', 'a']],

  '`eventBus.publish(event)`': [
    async () => {
      const seen: unknown[] = [];
      const hooks = await hooksOf(action('x', { on: [Killed] }, ({ id }) => void seen.push(id)));
      await hooks.runHook(new Killed(7));
      return seen;
    },
    [7],
  ],
  '`@EventsHandler(A, B)`': [
    async () => {
      const seen: unknown[] = [];
      @HookAction(Ping, Killed)
      class Handler {
        handle(event: Ping | Killed) {
          seen.push(event.constructor);
        }
      }
      const hooks = await hooksOf(Handler);
      await hooks.runHook(new Ping());
      await hooks.runHook(new Killed(7));
      return seen;
    },
    [Ping, Killed],
  ],
  'Handlers in the background': [callerAndJob, ['caller', 'job']],
  '`UnhandledExceptionBus`': [
    () => errorsOf(failing({ continueOnError: true }), failing({ afterCommit: true })),
    ['down', 'down'],
  ],
  '`aggregate.commit()`': [
    async () => {
      const seen: unknown[] = [];
      const { hooks } = await boot([job('x', { on: [Killed] }, ({ id }) => seen.push(id))], {
        database: { transaction: (work) => work({}) },
      });
      const commit = (events, save) =>
        hooks.transaction(async () => {
          for (const event of events) await hooks.runHook(event);
          save();
        });
      await commit([new Killed(1), new Killed(2)], () => {});
      await failureOf(commit([new Killed(3)], () => raise('not saved')));
      await hooks.drain();
      return seen;
    },
    [1, 2],
  ],
  'A saga of one event': [
    async () => {
      const commands: unknown[] = [];
      @Injectable()
      class Saga {
        constructor(@Inject('bus') private readonly commandBus) {}
        @HookAction(Killed, { name: 'drop-item', defer: true })
        dropItem({ id }: Killed) {
          return this.commandBus.execute({ dropItemOf: id });
        }
      }
      const bus = { provide: 'bus', useValue: { execute: (command) => commands.push(command) } };
      const hooks = await hooksOf(Saga, bus);
      await hooks.runHook(new Killed(7));
      await hooks.drain();
      return commands;
    },
    [{ dropItemOf: 7 }],
  ],

  '`queue.add(name, data)`': [
    async () => {
      const seen: string[] = [];
      await errorsOf(...['x', 'y'].map((name) => job(name, {}, () => seen.push(name))));
      return seen.sort();
    },
    ['x', 'y'],
  ],
  '`@Processor` and `job.data`': [
    async () => {
      const hook = new Killed(7);
      const [{ copy }] = await attemptsOf({}, [hook]);
      return [copy, copy === hook];
    },
    [new Killed(7), false],
  ],
  '`attempts` and `backoff`': [
    () => startTimesOf({ retry: { attempts: 3, delay: 1000, factor: 2 } }),
    [0, 1000, 3000],
  ],
  '`job.id`, `job.attemptsMade`': [
    async () => {
      const [first, second] = await attemptsOf({ retry: { attempts: 2 } }, [new Killed(7)], 'down');
      return [first.attempt, second.attempt, first.jobId, first.jobId === second.jobId];
    },
    [1, 2, expect.any(String), true],
  ],
  '`UnrecoverableError`': [
    () => attemptsOf({ retry: { attempts: 3 } }, [new Killed(7)], new UnrecoverableError('no')),
    [expect.objectContaining({ attempt: 1 })],
  ],
  "A job's `delay`": [
    async () => [await startTimesOf({ delay: 500 }), await startTimesOf({ delay: () => 700 })],
    [[500], [700]],
  ],
  'Deduplication with `replace`': [
    async () => {
      const debounce = { key: () => 'same', wait: 60_000 };
      const attempts = await attemptsOf({ debounce }, [new Killed(1), new Killed(2)]);
      return attempts.map(({ copy }) => copy.id);
    },
    [2],
  ],
  '`registerQueue`, `concurrency`': [
    async () => {
      const seen: string[] = [];
      const slow = job('x', { queue: 'exports' }, async () => {
        seen.push('start');
        await turn();
        seen.push('end');
      });
      const { hooks } = await boot([slow], { defer: { queues: { exports: { concurrency: 1 } } } });
      await Promise.all([logOf(hooks), logOf(hooks)]);
      await hooks.drain();
      return seen;
    },
    ['start', 'end', 'start', 'end'],
  ],
  "`@OnWorkerEvent('failed')`": [
    () => errorsOf(job('x', { retry: { attempts: 3 } }, (_, { attempt }) => raise(attempt))),
    [3],
  ],

  'The same API': [
    async () => {
      class ExampleHook implements IHook {
        constructor(public value: number) {}
      }
      @HookAction(ExampleHook, Ping)
      class Double implements IHookAction {
        async handle(hook: ExampleHook) {
          hook.value *= 2;
          return hook;
        }
      }
      @HookAction()
      class Any implements IHookAction {
        async handle(hook: any) {
          return new ExampleHook(hook.value + 1);
        }
      }
      const { hooks } = await compile({ imports: [HooksModule], providers: [Any, Double] });
      return (await hooks.runHook(new ExampleHook(3))).value;
    },
    7,
  ],
  'Matching by class name': [
    () => logOfApp([action('other', { on: [named('Ping', class {})] })]),
    [],
  ],
  'Matching one class only': [async () => (await (await hooksOf(a)).runHook(new Sub())).log, ['a']],
  'Plain objects as hooks': [
    async () => (await failureOf((await hooksOf()).runHook({}))).code,
    'HOOKS_INVALID_HOOK',
  ],

  'Cleanup that sees the error': [
    async () => {
      const seen: unknown[] = [];
      const hooks = await hooksOf(
        action('a', {}, (_, { onRollback }) => onRollback((error) => seen.push(error))),
      );
      await failureOf(hooks.runAround(new Ping(), () => raise('no')));
      return seen;
    },
    ['no'],
  ],
  '`without`': [() => logOfApp([a, b, c], { skip: ['a', c] }), ['b']],
  'Reverse order': [() => logOfApp([a, b], { reverse: true }), ['b', 'a']],
  'Named handlers': [() => logOfApp([action('x', { name: 'given' }), a], { skip: 'given' }), ['a']],

  'Reducing a value': [waterfall, 'ab'],
  'Merged results, tagged with their source': [
    async () => (await (await hooksOf(lettered('a'))).collect(new Ping())).results,
    [{ action: 'a', value: 'a' }],
  ],
  'A list of errors': [
    async () =>
      (await hooksOf(action('x', {}, () => raise('no')))).collect(new Ping(), {
        continueOnError: true,
      }),
    { results: [], errors: [{ action: 'x', error: 'no' }] },
  ],

  'Sync runs': [async () => (await hooksOf(a, b)).runHookSync(new Ping()).log, ['a', 'b']],
  'Series runs': [() => overlap(undefined), 'a.b.c.'],
  'Parallel runs': [() => overlap(Infinity), 'abc...'],
  'Waterfall runs': [waterfall, 'ab'],
  Priority: [byPriority, ['first', 'a']],
  'Boot phases': [
    async () => {
      const hook = new Ping();
      const useFactory = (hooks) => ({
        onModuleInit: () => hooks.runHook(hook, { skip: b }),
        onApplicationBootstrap: () => hooks.runHook(hook, { skip: a }),
      });
      await boot([a, b, { provide: 'phases', inject: [HooksService], useFactory }]);
      return hook.log;
    },
    ['a', 'b'],
  ],
  Settings: [() => logOfApp([Configured, { provide: 'options', useValue: 'set' }]), ['set']],
  'Boot tracing': [
    async () => {
      const useFactory = (hooks) => ({ onModuleInit: () => logOf(hooks) });
      await boot([a, { provide: 'phases', inject: [HooksService], useFactory }], { trace: true });
      return logs.log;
    },
    [expect.stringMatching(/^Ping .* ms\n└─ a .* ms$/)],
  ],

  'Tap and untap': [
    async () => {
      const hooks = await hooksOf();
      const untap = hooks.on(Ping, ({ log }) => void log.push('tapped'));
      return [await logOf(hooks), untap(), await logOf(hooks)];
    },
    [['tapped'], undefined, []],
  ],
  'Limited parallelism': [() => overlap(2), expect.stringMatching(/^ab\.+c\.+$/)],
  'Plugins with options': [
    async () => {
      const module = moduleOf('Plugin', { providers: [Configured] });
      const plugin = (useValue) => ({ module, providers: [{ provide: 'options', useValue }] });
      return logOf((await boot([], {}, [plugin('x'), plugin('y')])).hooks);
    },
    ['x', 'y'],
  ],
  'Plugins loaded on demand': [
    async () => {
      const { app, hooks } = await boot();
      await app.get(LazyModuleLoader).load(() => moduleOf('Lazy', { providers: [a] }));
      return logOf(hooks);
    },
    ['a'],
  ],
  'Before and after callbacks': [() => logOfApp([wrapper(1), a]), ['before 1', 'a', 'after 1']],

  Order: [() => logOfApp([action('last', { after: a }), a]), ['a', 'last']],
  'Early exit with an output': [
    async () =>
      (
        await hooksOf(
          action('x', {}, (_, { stop }) => (stop(), 'out')),
          lettered('a'),
        )
      ).runHook(new Ping()),
    'out',
  ],
  'Listing a pipeline': [
    async () => (await hooksOf(a, b)).describe(Ping)[0].actions.map(({ name }) => name),
    ['a', 'b'],
  ],

  'Retry on a condition': [
    () => {
      const retry = { attempts: 9, when: (error) => error < 3 };
      return failureOf(logOfApp([action('x', { retry }, (_, { attempt }) => raise(attempt))]));
    },
    3,
  ],
  'Error handling on a condition': [
    () => {
      @HookInterceptor()
      class Lenient {
        interceptAction(_, next) {
          return next().catch((error) => (error === 'minor' ? undefined : raise(error)));
        }
      }
      const both = ['minor', 'major'].map((name) => action(name, {}, () => raise(name)));
      return failureOf(logOfApp([Lenient, ...both]));
    },
    'major',
  ],
  'Chained wrappers': [
    () => logOfApp([wrapper(1), wrapper(2), a]),
    ['before 1', 'before 2', 'a', 'after 2', 'after 1'],
  ],

  'Acquiring in sequence': [
    () => use(acquiring('x'), acquiring('y')),
    'open x, open y, use, close y, close x',
  ],
  'Acquiring in parallel': [
    () => {
      const all = (names) =>
        action('all', {}, async (hook, context) => {
          const each = names.map((name) => turn().then(() => acquire(name, hook, context)));
          await Promise.allSettled(each);
          await Promise.all(each);
        });
      return Promise.all([use(all(['x', 'y'])), use(all(['broken', 'y']))]);
    },
    ['open x, open y, use, close y, close x', 'open y, close y'],
  ],
  'Always releasing': [() => use(acquiring('x'), acquiring('broken')), 'open x, close x'],
};

it('has a case for each row', () => {
  expect(Object.keys(CASES)).toEqual(rows);
});

it.each(Object.entries(CASES))('%s', async (_, [act, expected]) => {
  expect(await act()).toEqual(expected);
});
