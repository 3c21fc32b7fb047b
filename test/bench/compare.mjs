// Compares nest-hooks with its peers, then shows what each feature costs.
// Arguments, if any, pick rows and columns by name: `npm run bench -- signal '10 async'`.
// ROUNDS sets how many processes each row gets.
import { execFileSync } from 'node:child_process';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { features } from './features.mjs';
import { libraries } from './libraries.mjs';
import { median } from './workload.mjs';

const isColumn = (word) => /^\d+( a?sync)?$/.test(word);
const pickedColumns = process.argv.slice(2).filter(isColumn);
const picked = process.argv.slice(2).filter((word) => !isColumn(word));
const ROUNDS = Number(process.env.ROUNDS ?? (picked.length > 0 ? 3 : 5));
const script = fileURLToPath(new URL('measure.mjs', import.meta.url));

function table(kind, allNames, baseline) {
  const names = allNames.filter((name) => picked.length === 0 || picked.includes(name));
  if (names.length === 0) return;
  const rounds = new Map([...names, baseline].map((name) => [name, []]));
  // The rows take turns, so that a slow spell of the machine hits them all alike.
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, results] of rounds) {
      results.push(
        JSON.parse(execFileSync(process.execPath, [script, kind, name, ...pickedColumns])),
      );
    }
  }

  const columns = Object.keys(rounds.get(baseline)[0]);
  const figure = (name, column) => median(rounds.get(name).map((result) => result[column]));
  const cell = (name, column) => {
    const ns = figure(name, column);
    return ns ? `${Math.round(ns)} (${(ns / figure(baseline, column)).toFixed(2)})` : '';
  };
  console.log(`\nns for a run (times ${baseline}), the median of ${ROUNDS} processes\n`);
  console.log(`| ${kind} | ${columns.join(' | ')} |\n|${' --- |'.repeat(columns.length + 1)}`);
  for (const name of rounds.keys()) {
    console.log(`| ${name} | ${columns.map((column) => cell(name, column)).join(' | ')} |`);
  }
}

const rows = [...Object.keys(libraries), ...Object.keys(features)];
const unknown = picked.find((name) => !rows.includes(name));
if (unknown) {
  console.error(`There is no row '${unknown}'. The rows are: ${rows.join(', ')}.`);
  process.exit(1);
}
console.log(`Node ${process.version}, ${cpus().length} cores of ${cpus()[0].model}`);
table('library', Object.keys(libraries), 'tapable');
table('feature', Object.keys(features), 'runHook');
