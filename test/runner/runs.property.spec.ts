import { AsyncLocalStorage } from 'node:async_hooks';
import fc from 'fast-check';
import { HookInterceptor } from 'nest-hooks';
import { RUNS_BEFORE_COMPILING } from '../../lib/runner/hook-runner';
import { boot } from '../support/app';
import { raise } from '../support/async';
import { attach, chains, model, observe, runOptions } from './scenario';

const settings = { seed: 1, numRuns: 300 };
const storage = new AsyncLocalStorage<unknown[]>();
const currentLog = () => storage.getStore()!;
const eventsOf = (run) => storage.run([], () => observe(currentLog(), run));
const onError = (error) => currentLog().push(`reported ${error}`);

afterAll(() => storage.disable());

it('each way to run does what the model does, while the runs overlap', async () => {
  const { hooks } = await boot([], { onError });
  await fc.assert(
    fc.asyncProperty(chains(), runOptions, runOptions, async (chain, first, second) => {
      const Subject = attach(hooks, chain, currentLog);
      const events = await Promise.all([
        eventsOf(() => hooks.runHook(new Subject(), first)),
        eventsOf(() => hooks.runHook(new Subject(), second)),
        eventsOf(async () => (await hooks.runWithReport(new Subject(), first)).value),
        eventsOf(() => hooks.runAround(new Subject(), (value) => value, second)),
        eventsOf(() => hooks.runAround(new Subject(), () => raise('operation'), first)),
      ]);
      expect(events).toEqual([
        model(chain, first),
        model(chain, second),
        model(chain, first),
        model(chain, second, false),
        model(chain, first, true),
      ]);
    }),
    settings,
  );
});

it('runHookSync does what the model does', async () => {
  const { hooks } = await boot([], { onError });
  await fc.assert(
    fc.asyncProperty(chains(['sync', 'observable']), runOptions, async (chain, options) => {
      const Subject = attach(hooks, chain, currentLog);
      const events = await eventsOf(() => hooks.runHookSync(new Subject(), options));
      expect(events).toEqual(model(chain, options));
    }),
    settings,
  );
});

it('in a parallel collect, each undo is played once, and each error arrives somewhere', async () => {
  const { hooks } = await boot([], { onError });
  const concurrencies = fc.constantFrom(1, 2, 3, Infinity);
  await fc.assert(
    fc.asyncProperty(chains(), concurrencies, async (given, concurrency) => {
      const chain = given.map((spec) => ({ ...spec, attempts: undefined }));
      const Subject = attach(hooks, chain, currentLog);
      const events: any[] = await eventsOf(() => hooks.collect(new Subject(), { concurrency }));
      const found = (pattern) => events.flatMap((event) => pattern.exec(event)?.[1] ?? []);

      const runFailed = events.at(-1).startsWith('failure');
      const called = found(/^call (\d+)/).map((name) => ({ name, ...chain[name] }));
      const undos = called.flatMap(({ name, undos, failures }) =>
        undos
          .map((undo, at) => ({ ...undo, id: `${name}#1.${at}` }))
          .filter(({ always }) => always || runFailed || failures > 0),
      );
      const errors = [
        ...called.filter(({ failures }) => failures > 0).map(({ name }) => `error ${name}#1`),
        ...undos.filter(({ fails }) => fails).map(({ id }) => `bad undo ${id}`),
      ];
      const tally = (items) => items.toSorted((a, b) => a.localeCompare(b));
      expect(tally(found(/^undo (\S+)/))).toEqual(tally(undos.map(({ id }) => id)));
      expect(tally(found(/^(?:reported|failure) (.*)/))).toEqual(tally(errors));
    }),
    settings,
  );
});

@HookInterceptor()
class Bystander {
  interceptRun = (_, next) => next();
}

it.each([
  ['no option', {}, []],
  ['strictReturns', { strictReturns: true }, []],
  ['an interceptRun', {}, [Bystander]],
  ['both', { strictReturns: true }, [Bystander]],
])(
  'with %s, a compiled chain behaves as it did on the general path',
  async (_, root, providers) => {
    const { hooks } = await boot(providers, { onError, ...root });
    const compile = jest.spyOn(globalThis, 'Function');
    const anyChain = fc.oneof(chains(), chains(['sync', 'observable']));
    await fc.assert(
      fc.asyncProperty(anyChain, fc.nat(12), async (chain, abortAt) => {
        const Subject = attach(hooks, chain, currentLog);
        /** A signal that aborts as the run logs its event number `abortAt`. */
        const aborting = () => {
          const [controller, log] = [new AbortController(), currentLog()];
          const value = (event) => {
            if (log.length === abortAt) controller.abort('aborted');
            return Array.prototype.push.call(log, event);
          };
          Object.defineProperty(log, 'push', { value });
          return { signal: controller.signal };
        };
        const everyWay = async (options) => [
          await eventsOf(() => hooks.runHook(new Subject(), options())),
          await eventsOf(() => hooks.runAround(new Subject(), () => raise('operation'), options())),
          // Refused work goes on by itself, so only the events up to the refusal are compared.
          [...(await eventsOf(() => hooks.runHookSync(new Subject(), options())))],
        ];
        const withAndWithoutSignal = async () => [
          ...(await everyWay(() => undefined)),
          ...(await everyWay(aborting)),
        ];
        const general = await withAndWithoutSignal();
        for (let count = 0; count < RUNS_BEFORE_COMPILING; count++) {
          await eventsOf(() => hooks.runHook(new Subject()));
        }
        expect(await withAndWithoutSignal()).toEqual(general);
        // The model does not know of strictReturns.
        expect(general[0]).toEqual('strictReturns' in root ? general[0] : model(chain, {}));
      }),
      settings,
    );
    expect(compile.mock.calls.length).toBeGreaterThan(settings.numRuns / 2);
  },
);
