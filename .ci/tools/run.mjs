// Runs a command with the linters and the package checkers on its PATH, and installs them if need be.
// They are not in the root package.json, because every install from git fetches its dev dependencies.
import { spawnSync } from 'node:child_process';
import { delimiter, join } from 'node:path';
import { install } from '../install.mjs';

install(import.meta.dirname);
const PATH = [join(import.meta.dirname, 'node_modules/.bin'), process.env.PATH].join(delimiter);
const [command, ...args] = process.argv.slice(2);
const { status, error } = spawnSync(command, args, {
  stdio: 'inherit',
  env: { ...process.env, PATH },
});
if (error) throw error;
process.exit(status ?? 1);
