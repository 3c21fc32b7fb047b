// Installs the ORMs and drivers beside this file, unless they are there already.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';

process.chdir(import.meta.dirname);

const STAMP = 'node_modules/.installed';
const wanted = createHash('sha256')
  .update(readFileSync('package-lock.json'))
  .update(readFileSync('schema.prisma'))
  .digest('hex');

function run(command, ...args) {
  // The variable keeps Prisma from looking for updates.
  const env = { ...process.env, CHECKPOINT_DISABLE: '1' };
  if (spawnSync(command, args, { stdio: 'inherit', env }).status !== 0) process.exit(1);
}

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== wanted) {
  run('npm', 'ci', '--prefix', '.', '--prefer-offline');
  run('node_modules/.bin/prisma', 'generate', '--schema', 'schema.prisma');
  writeFileSync(STAMP, wanted);
}
