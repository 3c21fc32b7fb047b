// One process of the benchmark: `measure.mjs library <name>` or `measure.mjs feature <name>`,
// and then the columns to measure, if not all.
import { hookClass, HOOK_CLASSES, time } from './workload.mjs';

const [kind, name, ...columns] = process.argv.slice(2);
const isPicked = (label) => columns.length === 0 || columns.includes(label);
const newHooks = () => Array.from({ length: HOOK_CLASSES }, hookClass);
const figures = {};

if (kind === 'library') {
  const { libraries } = await import('./libraries.mjs');
  for (const count of [0, 1, 10, 100]) {
    for (const isAsync of count === 0 ? [false] : [false, true]) {
      const label = count === 0 ? '0' : `${count} ${isAsync ? 'async' : 'sync'}`;
      if (!isPicked(label)) continue;
      const Hooks = newHooks();
      const run = await libraries[name](Hooks, count, isAsync);
      figures[label] = await time(run, Hooks, count);
    }
  }
} else {
  const { features, setUpFeature } = await import('./features.mjs');
  for (const isAsync of features[name].syncOnly ? [false] : [false, true]) {
    const label = isAsync ? '10 async' : '10 sync';
    if (!isPicked(label)) continue;
    const Hooks = newHooks();
    const run = await setUpFeature(features[name], Hooks, isAsync);
    figures[label] = await time(run, Hooks, 10);
  }
}
console.log(JSON.stringify(figures));
