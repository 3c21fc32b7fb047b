// Installs the ORMs and drivers beside this file, unless they are there already.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';

process.chdir(import.meta.dirname);

const STAMP = 'node_modules/.installed';
const wanted = createHash('sha256')
  .update(readFileSync('package-lock.json'))
  .update(readFileSync('schema.prisma'))
  .update(readFileSync('install.mjs'))
  .update(process.versions.modules)
  .digest('hex');

const env = {
  ...process.env,
  // Keeps Prisma from looking for updates.
  CHECKPOINT_DISABLE: '1',
  // The SQLite drivers are compiled here, which takes a fraction of the time without optimisation.
  npm_config_build_from_source: 'true',
  CFLAGS: '-O0',
  CXXFLAGS: '-O0',
  JOBS: 'max',
};

function run(command, ...args) {
  if (spawnSync(command, args, { stdio: 'inherit', env }).status !== 0) process.exit(1);
}

/** A Prisma client serves one kind of database. This one is imported as `prisma-client-<provider>`. */
function generatePrismaClient(provider) {
  const schema = readFileSync('schema.prisma', 'utf8')
    .replace('"postgresql"', `"${provider}"`)
    .replace('"prisma-client-js"', `$&\n  output = "prisma-client-${provider}"`);
  writeFileSync(`node_modules/${provider}.prisma`, schema);
  run('node_modules/.bin/prisma', 'generate', '--schema', `node_modules/${provider}.prisma`);
}

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== wanted) {
  run('npm', 'ci', '--prefix', '.', '--prefer-offline');
  run('node_modules/.bin/prisma', 'generate', '--schema', 'schema.prisma');
  generatePrismaClient('mysql');
  generatePrismaClient('sqlite');
  run('npm', 'rebuild', '--prefix', '.', '--ignore-scripts=false', 'better-sqlite3', 'sqlite3');
  writeFileSync(STAMP, wanted);
}
