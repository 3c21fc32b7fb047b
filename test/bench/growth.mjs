// Shows how start-up, ordering and the heap grow. Run it with --expose-gc.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Injectable, Module, Scope } from '@nestjs/common';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { bootApp, median } from './workload.mjs';

const PROCESSES = 9;

class Ping {}

function action(...args) {
  class Action {
    async handle(_hook, context) {
      context.onCleanup(() => context.signal.aborted);
    }
  }
  HookAction(...args)(Action);
  return Action;
}

function plainProvider() {
  class Provider {
    handle() {}
  }
  Injectable()(Provider);
  return Provider;
}

/** Each makes the provider at `index` of an app. */
const shapes = {
  providers: (index, hooks) => (index % 50 === 0 ? action(hooks[index % 19]) : plainProvider()),
  actions: (_index, hooks) => action(hooks[0]),
  constraints: (index, hooks) => action(hooks[0], { name: `a${index}`, after: `a${index + 1}` }),
};

/** Times Nest's own start-up, and the library's discovery plus the ordering of one chain. */
async function boot(shape, count) {
  const hooks = Array.from({ length: 19 }, () => class {});
  const modules = Array.from({ length: count / 50 }, (_, at) => {
    const providers = Array.from({ length: 50 }, (_, index) =>
      shapes[shape](at * 50 + index, hooks),
    );
    class Feature {}
    Module({ providers })(Feature);
    return Feature;
  });

  // All of discovery happens inside these, so the share needs no subtraction of two noisy figures.
  const { HooksLifecycle } = await import('../../dist/esm/nest/hooks.lifecycle.js');
  let ours = 0;
  const timed = (work) =>
    function (...args) {
      const startedAt = performance.now();
      const result = work.apply(this, args);
      ours += performance.now() - startedAt;
      return result;
    };
  for (const event of ['init', 'bootstrap']) {
    HooksLifecycle.prototype[event] = timed(HooksLifecycle.prototype[event]);
  }

  const startedAt = performance.now();
  const service = (await bootApp({ imports: [HooksModule, ...modules] })).get(HooksService);
  const nest = performance.now() - startedAt - ours;
  timed(() => service.describe(hooks[0]))();
  return { nest, ours };
}

function startUp() {
  console.log(`\nStart-up in ms, the median of ${PROCESSES} cold processes\n`);
  console.log('| app | Nest | discovery and ordering | share |\n| --- | --- | --- | --- |');
  for (const shape of Object.keys(shapes)) {
    for (const count of [500, 5000]) {
      const args = [fileURLToPath(import.meta.url), shape, count];
      const runs = Array.from({ length: PROCESSES }, () =>
        JSON.parse(execFileSync(process.execPath, args)),
      );
      const [nest, ours] = ['nest', 'ours'].map((key) => median(runs.map((run) => run[key])));
      const share = `${((100 * ours) / nest).toFixed(1)}%`;
      console.log(`| ${count} ${shape} | ${nest.toFixed(0)} | ${ours.toFixed(1)} | ${share} |`);
    }
  }
}

async function heap() {
  const { signal } = new AbortController();
  const scoped = action(Ping);
  Injectable({ scope: Scope.REQUEST })(scoped);
  const cases = {
    plain: [action(Ping), () => undefined],
    timeout: [action(Ping, { timeout: 60_000 }), () => undefined],
    'one long-lived signal': [action(Ping), () => ({ signal })],
    'request scope': [scoped, () => ({ request: {} })],
  };
  console.log('\nHeap in MiB after a full collection\n');
  console.log('| runs with | after 100,000 | after 1,100,000 |\n| --- | --- | --- |');
  for (const [name, [provider, options]] of Object.entries(cases)) {
    const app = await bootApp({ imports: [HooksModule], providers: [provider] });
    const hooks = app.get(HooksService);
    const heapAfter = async (runs) => {
      for (let run = 1; run <= runs; run++) {
        await hooks.runHook(new Ping(), options());
        if (run % 1000 === 0) await new Promise(setImmediate);
      }
      globalThis.gc();
      return (process.memoryUsage().heapUsed / 2 ** 20).toFixed(1);
    };
    console.log(`| ${name} | ${await heapAfter(100_000)} | ${await heapAfter(1_000_000)} |`);
    await app.close();
  }
}

const [shape, count] = process.argv.slice(2);
if (shape) {
  console.log(JSON.stringify(await boot(shape, Number(count))));
} else {
  startUp();
  await heap();
}
