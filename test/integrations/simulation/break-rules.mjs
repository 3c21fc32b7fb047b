// Applies each break to a temporary copy of lib/, and says which seed or test notices.
// Run it by hand. Arguments choose breaks by a part of their rule or name.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import config from '../jest.config.js';
import startServers from '../support/global-setup.js';
import stopServers from '../support/global-teardown.js';
import { BREAKS } from './breaks.mjs';

const SEEDS = process.env.SIMULATION_SEEDS ?? '30';
const FAILED_SEED = /^Seed (\d+) has failed.*\n\s*(.*)\n/m;
const FAILED_TEST = /^Tests: +\d+ failed/m;

const folder = fs.mkdtempSync(join(tmpdir(), 'nest-hooks-breaks-'));
const lib = join(folder, 'lib');
const configOfCopy = {
  ...config,
  globalSetup: undefined,
  globalTeardown: undefined,
  modulePaths: [join(config.rootDir, 'node_modules'), ...config.modulePaths],
  moduleNameMapper: {
    ...config.moduleNameMapper,
    '^nest-hooks$': join(lib, 'index.ts'),
    '^nest-hooks/(.*)$': join(lib, '$1/index.ts'),
  },
};

function copyWith({ file, from, to }) {
  fs.cpSync(join(config.rootDir, 'lib'), lib, { recursive: true });
  const path = join(lib, 'outbox', file);
  const source = fs.readFileSync(path, 'utf8');
  const broken = source.replace(from, () => to);
  if (broken === source) throw new Error(`${file} no longer has ${from}. Update breaks.mjs.`);
  fs.writeFileSync(path, broken);
}

/** Runs the tests of a spec that match `title`, until they end or one prints `failure`. */
async function runTests(spec, title, failure) {
  const jest = join(config.rootDir, 'node_modules/jest/bin/jest.js');
  const args = [jest, '--config', JSON.stringify(configOfCopy), '-i', spec, '-t', title];
  // The run is ended early, so what it leaves behind has to be in the folder.
  const env = { SIMULATION_PATIENCE: '8000', ...process.env, SIMULATION_SEEDS: SEEDS };
  const cache = `--cacheDirectory=${join(tmpdir(), 'nest-hooks-breaks-cache')}`;
  const child = spawn(process.execPath, [...args, cache], { env: { ...env, TMPDIR: folder } });
  let output = '';
  child.stdout.resume();
  child.stderr.on('data', (data) => {
    output += data;
    if (failure.test(output)) child.kill();
  });
  const [status] = await once(child, 'close');
  const match = failure.exec(output);
  if (!match && status !== 0) throw new Error(`${spec} did not run:\n${output}`);
  return match;
}

/** Says what has noticed the break: the first seed that fails and its first problem, or a test. */
async function whatNotices({ setUp, test }) {
  if (test) return (await runTests(...test, FAILED_TEST)) && test.join(': ');
  const match = await runTests('simulation', setUp, FAILED_SEED);
  return match && `${setUp}, seed ${match[1]}: ${match[2]}`;
}

const words = process.argv.slice(2);
const isChosen = ({ rule, name }) => words.some((word) => `${rule} ${name}`.includes(word));
await startServers();
try {
  for (const chosen of words.length > 0 ? BREAKS.filter(isChosen) : BREAKS) {
    copyWith(chosen);
    const caught = await whatNotices(chosen);
    if (!caught) process.exitCode = 1;
    console.log([chosen.rule, chosen.name, caught ?? 'SURVIVED'].join(' | '));
  }
} finally {
  await stopServers();
  fs.rmSync(folder, { recursive: true });
}
