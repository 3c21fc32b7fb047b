// Runs `npm ci` in each folder that is named, unless its lock file has been installed there already.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export function install(dir) {
  const stamp = join(dir, 'node_modules/.installed');
  const wanted = createHash('sha256')
    .update(readFileSync(join(dir, 'package-lock.json')))
    .digest('hex');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return;
  const args = ['ci', '--prefix', dir, '--prefer-offline', '--no-audit', '--no-fund'];
  if (spawnSync('npm', args, { stdio: 'inherit' }).status !== 0) process.exit(1);
  writeFileSync(stamp, wanted);
}

if (process.argv[1] === import.meta.filename) process.argv.slice(2).forEach(install);
