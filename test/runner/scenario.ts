// Random chains of actions, the real actions that play them, and a plain model of what must happen.
import fc from 'fast-check';
import { of, throwError } from 'rxjs';
import { raise, turn } from '../support/async';

const rarely = (arbitrary, otherwise?) =>
  fc.oneof({ weight: 5, arbitrary: fc.constant(otherwise) }, { weight: 1, arbitrary });

const actionSpec = (styles) =>
  fc.record({
    style: fc.constantFrom(...styles),
    returns: rarely(fc.constantFrom('same', 'other', null, 0), 'nothing'),
    failures: rarely(fc.integer({ min: 1, max: 3 }), 0),
    stops: rarely(fc.boolean()),
    undos: fc.array(fc.record({ always: fc.boolean(), fails: rarely(fc.constant(true)) }), {
      maxLength: 2,
    }),
    wanted: rarely(fc.boolean()),
    attempts: rarely(fc.integer({ min: 1, max: 3 })),
    timeout: rarely(fc.constant(60_000)),
    continueOnError: rarely(fc.constant(true)),
  });

export const chains = (styles = ['sync', 'sync', 'observable', 'promise', 'thenable', 'slow']) =>
  fc.array(actionSpec(styles), { maxLength: 12, size: 'max' }) as fc.Arbitrary<any[]>;

export const runOptions = fc.record({
  reverse: rarely(fc.constant(true)),
  continueOnError: rarely(fc.constant(true)),
  skip: rarely(fc.constantFrom('0', '1', '2')),
}) as fc.Arbitrary<any>;

/** The value that goes through a chain. It tells an action which run it is in. */
const show = (value) => (typeof value === 'object' && value ? 'hook' : value);

function resultOf({ returns }, name, value) {
  if (returns === 'nothing') return undefined;
  if (returns === 'same') return value;
  return returns === 'other' ? `from ${name}` : returns;
}

const STYLES = {
  sync: (work) => work(),
  promise: async (work) => work(),
  slow: (work) => turn().then(work),
  thenable: (work) => ({
    then: (...handlers) =>
      turn()
        .then(work)
        .then(...handlers),
  }),
  observable(work) {
    try {
      return of(work());
    } catch (error) {
      return throwError(() => error);
    }
  },
};

/** Attaches the chain to a new hook class. Events go to the log that `currentLog` gives. */
export function attach(hooks, chain, currentLog: () => unknown[]) {
  class Subject {}
  chain.forEach((spec, index) => {
    const name = String(index);
    const { wanted, attempts, timeout, continueOnError } = spec;
    const handle = (value, context) =>
      STYLES[spec.style](() => {
        const tag = `${name}#${context.attempt}`;
        currentLog().push(`call ${tag} with ${show(value)}`);
        spec.undos.forEach(({ always, fails }, at) =>
          context[always ? 'onCleanup' : 'onRollback']((error) =>
            STYLES[spec.style](() => {
              currentLog().push(`undo ${tag}.${at} for ${error}`);
              if (fails) raise(`bad undo ${tag}.${at}`);
            }),
          ),
        );
        if (spec.stops) context.stop();
        return context.attempt <= spec.failures
          ? raise(`error ${tag}`)
          : resultOf(spec, name, value);
      });
    const when = wanted === undefined ? undefined : () => wanted;
    const retry = attempts && { attempts };
    hooks.on(Subject, handle, { name, when, retry, timeout, continueOnError });
  });
  return Subject;
}

/** The events of a real run, ending with its outcome. */
export async function observe(log: unknown[], run: () => unknown) {
  try {
    log.push(`result ${show(await run())}`);
  } catch (error: any) {
    log.push(`failure ${error}`);
  }
  return log;
}

/** The events that a run must have. `operationFails` is `undefined` if there is no operation. */
export function model(chain, options, operationFails?: boolean) {
  const log: string[] = [];
  const stack: any[] = [];
  const unwind = (entries, error?) => {
    for (const { always, fails, id } of entries.toReversed()) {
      if (!always && !error) continue;
      log.push(`undo ${id} for ${always ? undefined : error}`);
      if (fails) log.push(`reported bad undo ${id}`);
    }
  };
  const fail = (error) => (unwind(stack, error), [...log, `failure ${error}`]);

  let value: unknown = {};
  const turns = chain.map((spec, index) => [String(index), spec]);
  for (const [name, spec] of options.reverse ? turns.toReversed() : turns) {
    if (name === options.skip || spec.wanted === false) continue;
    const attempts = spec.attempts ?? 1;
    for (let attempt = 1; attempt <= Math.min(attempts, spec.failures + 1); attempt++) {
      const tag = `${name}#${attempt}`;
      log.push(`call ${tag} with ${show(value)}`);
      const own = spec.undos.map((undo, at) => ({ ...undo, id: `${tag}.${at}` }));
      const isFatal = attempt === attempts && !spec.continueOnError && !options.continueOnError;
      if (attempt > spec.failures || isFatal) stack.push(...own);
      if (attempt > spec.failures) break;
      if (isFatal) return fail(`error ${tag}`);
      if (attempt === attempts) log.push(`reported error ${tag}`);
      unwind(own, `error ${tag}`);
    }
    if (spec.failures >= attempts) continue;
    const result = resultOf(spec, name, value);
    if (result !== undefined) value = result;
    if (spec.stops) break;
  }
  if (operationFails) return fail('operation');
  unwind(stack);
  return [...log, `result ${show(value)}`];
}
