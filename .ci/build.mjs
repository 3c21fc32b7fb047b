// Builds the package in both module formats: Nest 12 is ESM, while jest and older apps need CommonJS.
// An install from git calls this twice, so it does nothing if `dist/` was built from the same input.
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);
const STAMP = '.cache/built';
const LAST_OUTPUT = 'dist/esm/package.json';

function digestOfInput() {
  const sources = readdirSync('lib', { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join('lib', name));
  const hash = createHash('sha256').update(require('typescript/package.json').version);
  for (const file of ['.ci/build.mjs', 'tsconfig.json', 'tsconfig.build.json', ...sources.sort()]) {
    hash.update(`\0${file}\0`).update(readFileSync(file));
  }
  return hash.digest('hex');
}

/** The types are checked by `npm run typecheck`, which a user's install need not repeat. */
async function compile(...flags) {
  const args = [
    require.resolve('typescript/bin/tsc'),
    '-p',
    'tsconfig.build.json',
    '--noCheck',
    ...flags,
  ];
  const [status] = await once(spawn(process.execPath, args, { stdio: 'inherit' }), 'exit');
  return status === 0;
}

const digest = digestOfInput();
const isBuilt =
  existsSync(LAST_OUTPUT) && existsSync(STAMP) && readFileSync(STAMP, 'utf8') === digest;
if (!isBuilt) {
  rmSync('dist', { recursive: true, force: true });
  const compiled = await Promise.all([
    compile(),
    compile('--module', 'es2022', '--moduleResolution', 'bundler', '--outDir', 'dist/esm'),
  ]);
  if (compiled.includes(false)) process.exit(1);
  // An install does this too, but a linked checkout that is built again would lose it.
  chmodSync('dist/cjs/cli/main.js', 0o755);
  mkdirSync('.cache', { recursive: true });
  writeFileSync(STAMP, digest);
  writeFileSync(LAST_OUTPUT, '{ "type": "module", "sideEffects": false }\n');
}
