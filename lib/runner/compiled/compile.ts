import type { Action } from '../../registry/action.js';
import type { Chain } from '../../registry/registry.js';
import { isAsyncFunction } from '../../support/eventual.js';
import { Attempt } from '../attempt.js';
import { advanceOneStep, type Advance } from '../modes/sequence.js';

/** Past this, V8 no longer optimises the function, and the general path is as fast. */
const MAX_COMPILED_ACTIONS = 256;

let compilations = 0;

/**
 * Writes a chain out as straight-line code, which gives each action a call site of its own for V8
 * to inline. Only the simplest case is here: an action without options that keeps the value, in a
 * run that goes on. For anything else the code returns to `runSequence`, or takes an ordinary step.
 *
 * Nothing but the fixed text below and list indexes goes into the source.
 */
export function compile({ actions, actionInterceptors }: Chain): Advance {
  if (actionInterceptors.length > 0) return advanceOneStep;
  const instances = actions.map(plainInstance);
  if (actions.length > MAX_COMPILED_ACTIONS || !instances.some(Boolean)) return advanceOneStep;

  const constants = actions.map(
    (_, i) => `const action${i} = actions[${i}], instance${i} = instances[${i}],
      key${i} = action${i}.method;`,
  );
  const cases = actions.map(({ method }, i) => {
    const takeStep = `{ run.index = ${i}; return advanceOneStep(run); }`;
    if (!instances[i]) return `case ${i}: ${takeStep}`;
    const member = method === 'handle' ? `instance${i}.handle` : `instance${i}[key${i}]`;
    return `case ${i}:
      if (typeof ${member} !== 'function' || (sync && isAsyncFunction(${member})))
        ${takeStep}
      run.index = ${i + 1};
      attempt = new Attempt(run, action${i}, 1);
      result = ${member}(value, attempt);
      if ((result !== undefined && result !== value) || attempt.stopped ||
        (run.abortState !== undefined && run.aborted !== undefined)) {
        run.compiledCall = attempt;
        return result;
      }`;
  });
  // The number keeps V8 from sharing one function, and so its call sites, between equal sources.
  const source = `'use strict'; // ${++compilations}
    ${constants.join('\n')}
    return function advance(run) {
      const { value, sync } = run;
      let attempt, result;
      switch (run.index) { ${cases.join('\n')} }
      run.index = ${actions.length};
    };`;

  const scope = { actions, instances, Attempt, advanceOneStep, isAsyncFunction };
  try {
    // oxlint-disable-next-line typescript/no-implied-eval
    return new Function(...Object.keys(scope), source)(...Object.values(scope));
  } catch (error) {
    // That is how a process that forbids code generation says so.
    if ((error as Error).name === 'EvalError') return advanceOneStep;
    throw error;
  }
}

/** The instance of an action whose step would be a bare call. */
function plainInstance({ source, options }: Action): object | undefined {
  const { when, once, timeout, retry, continueOnError, defer, afterCommit } = options;
  if (when || once || timeout || retry || continueOnError || defer || afterCommit) return undefined;
  return source.scope === 'singleton' ? source.instance : undefined;
}
