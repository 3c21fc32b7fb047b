import { AsyncLocalStorage } from 'node:async_hooks';
import fc from 'fast-check';
import { RUNS_BEFORE_COMPILING } from '../../lib/runner/plan';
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

it('a compiled chain behaves exactly as it did on the general path', async () => {
  const { hooks } = await boot([], { onError });
  const compile = jest.spyOn(globalThis, 'Function');
  await fc.assert(
    fc.asyncProperty(fc.oneof(chains(), chains(['sync', 'observable'])), async (chain) => {
      const Subject = attach(hooks, chain, currentLog);
      const everyWay = async () => [
        await eventsOf(() => hooks.runHook(new Subject())),
        await eventsOf(() => hooks.runAround(new Subject(), () => raise('operation'))),
        // Refused work goes on by itself, so only the events up to the refusal are compared.
        [...(await eventsOf(() => hooks.runHookSync(new Subject())))],
      ];
      const general = await everyWay();
      for (let count = 0; count < RUNS_BEFORE_COMPILING; count++) {
        await eventsOf(() => hooks.runHook(new Subject()));
      }
      expect(await everyWay()).toEqual(general);
      expect(general[0]).toEqual(model(chain, {}));
    }),
    settings,
  );
  expect(compile.mock.calls.length).toBeGreaterThan(settings.numRuns / 2);
});
