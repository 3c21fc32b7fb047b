// One process of the benchmark: `measure.mjs library <name>` or `measure.mjs feature <name>`.
import { hookClass, HOOK_CLASSES, time } from './workload.mjs';

const [kind, name] = process.argv.slice(2);
const newHooks = () => Array.from({ length: HOOK_CLASSES }, hookClass);
const figures = {};

if (kind === 'library') {
  const { libraries } = await import('./libraries.mjs');
  for (const count of [0, 1, 10, 100]) {
    for (const isAsync of count === 0 ? [false] : [false, true]) {
      const Hooks = newHooks();
      const run = await libraries[name](Hooks, count, isAsync);
      const label = count === 0 ? '0' : `${count} ${isAsync ? 'async' : 'sync'}`;
      figures[label] = await time(run, Hooks, count);
    }
  }
} else {
  const { features, setUpFeature } = await import('./features.mjs');
  for (const isAsync of features[name].syncOnly ? [false] : [false, true]) {
    const Hooks = newHooks();
    const run = await setUpFeature(features[name], Hooks, isAsync);
    figures[isAsync ? '10 async' : '10 sync'] = await time(run, Hooks, 10);
  }
}
console.log(JSON.stringify(figures));
