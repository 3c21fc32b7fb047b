// Applies each break to a temporary copy of lib/, and says which seed or test notices.
// Arguments choose breaks by a part of their rule or name. A seed does not fix the timing, so if
// a break's own seed holds, the next ones are tried, up to SIMULATION_SEEDS of them.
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

/** Gives nothing if the source no longer has the text to break. */
function brokenSource({ file, from, to }) {
  const path = join(config.rootDir, 'lib', file);
  const source = fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : '';
  const broken = source.replace(from, to);
  return broken === source ? undefined : broken;
}

function copyWith(chosen) {
  fs.cpSync(join(config.rootDir, 'lib'), lib, { recursive: true });
  fs.writeFileSync(join(lib, chosen.file), brokenSource(chosen));
}

/** Runs the tests of a spec that match `title`, until they end or one prints `failure`. */
async function runTests(spec, title, failure, seeds = {}) {
  const jest = join(config.rootDir, 'node_modules/jest/bin/jest.js');
  const args = [jest, '--config', JSON.stringify(configOfCopy), '-i', spec, '-t', title];
  // The run is ended early, so what it leaves behind has to be in the folder.
  const env = { SIMULATION_PATIENCE: '8000', ...process.env, SIMULATION_SEEDS: '1', ...seeds };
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
  if (!match && status !== 0 && !FAILED_TEST.test(output))
    throw new Error(`${spec} did not run:\n${output}`);
  // A failure of another kind is no proof, but may be a real one.
  if (!match && status !== 0) console.error(output);
  return match;
}

/** Says what has noticed the break: the first seed that fails and its problem, or a test. */
async function whatNotices({ setUp, seed, sign, test }) {
  if (test) return (await runTests(...test, FAILED_TEST)) && test.join(': ');
  const seeds = { SIMULATION_SEED: String(seed), SIMULATION_SEEDS: SEEDS };
  const failure = new RegExp(
    `^Seed (\\d+) has failed.*\\n(?:  .*\\n)*?  (.*(?:${sign.source}).*)\\n`,
    'm',
  );
  const match = await runTests('simulation.spec', setUp, failure, seeds);
  return match && `${setUp}, seed ${match[1]}: ${match[2]}`;
}

const words = process.argv.slice(2);
const isChosen = ({ rule, name }) => words.some((word) => `${rule} ${name}`.includes(word));
const breaks = words.length > 0 ? BREAKS.filter(isChosen) : BREAKS;
const needsServers = process.env.SHARED_PORTS === undefined;
try {
  const outdated = breaks.filter((one) => !brokenSource(one));
  if (outdated.length > 0) {
    const lines = outdated.map(({ file, from }) => `lib/${file} no longer has ${from}`);
    throw new Error(`Update breaks.mjs:\n${lines.join('\n')}`);
  }
  if (breaks.length === 0)
    throw new Error(`No break has ${words.join(' or ')} in its rule or name.`);
  if (needsServers) await startServers();
  for (const chosen of breaks) {
    copyWith(chosen);
    const caught = await whatNotices(chosen);
    if (!caught) process.exitCode = 1;
    console.log([chosen.rule, chosen.name, caught ?? 'SURVIVED'].join(' | '));
  }
} finally {
  if (needsServers) await stopServers();
  fs.rmSync(folder, { recursive: true });
}
