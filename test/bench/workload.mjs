// What every library is asked to do, and how it is timed.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

export const HOOK_CLASSES = 20;

let classes = 0;

/** Compiled from a source of its own, so that V8 shares nothing that it learns between classes. */
function uniqueClass(body) {
  // oxlint-disable-next-line typescript/no-implied-eval
  return new Function(`return class Class${++classes} { ${body} }`)();
}

export function hookClass() {
  return uniqueClass('constructor() { this.count = 0; }');
}

export function actionClass(isAsync) {
  return uniqueClass(`${isAsync ? 'async' : ''} handle(hook) { hook.count++; return hook; }`);
}

/** A plain function for the libraries that take one, as much its own as a class is. */
export function actionFunction(isAsync) {
  return actionClass(isAsync).prototype.handle;
}

export function bootApp(metadata) {
  class AppModule {}
  Module(metadata)(AppModule);
  return NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/**
 * Nanoseconds for one awaited run, with the hook classes taking turns: the fastest of 100 samples of
 * 5 ms, since a shared machine only ever adds time. Throws unless every action has run every time.
 */
export async function time(run, Hooks, actions) {
  const hooks = Hooks.map((Hook) => new Hook());
  let turns = 0;
  const sample = async (ms) => {
    const startedAt = performance.now();
    let runs = 0;
    do {
      for (let turn = 0; turn < 5; turn++) {
        for (let index = 0; index < hooks.length; index++) await run(hooks[index], index);
      }
      turns += 5;
      runs += 5 * hooks.length;
    } while (performance.now() - startedAt < ms);
    return ((performance.now() - startedAt) * 1e6) / runs;
  };

  // The more actions there are, the longer V8 takes to optimise them all.
  for (let warmUp = 0; warmUp < 100 + 5 * actions; warmUp++) await sample(5);
  const samples = [];
  while (samples.length < 100) samples.push(await sample(5));
  if (hooks.some(({ count }) => count !== turns * actions))
    throw new Error('Work was left undone.');
  return Math.min(...samples);
}
