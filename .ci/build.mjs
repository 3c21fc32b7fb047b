// Builds the package in both module formats: Nest 12 is ESM, while jest and older apps need CommonJS.
import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

function compile(...flags) {
  const args = [tsc, '-p', 'tsconfig.build.json', ...flags];
  if (spawnSync(process.execPath, args, { stdio: 'inherit' }).status !== 0) process.exit(1);
}

rmSync('dist', { recursive: true, force: true });
compile();
compile('--module', 'es2022', '--moduleResolution', 'bundler', '--outDir', 'dist/esm');
writeFileSync('dist/esm/package.json', '{ "type": "module", "sideEffects": false }\n');
// An install does this too, but a linked checkout that is built again would lose it.
chmodSync('dist/cjs/cli/main.js', 0o755);
