import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const root = process.cwd();
export const scratch = mkdtempSync(join(tmpdir(), 'nest-hooks-package-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));

/** Gives what a command printed, or ends the check if it fails. */
export function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' }).trim();
  } catch (error) {
    console.error(`Failed: ${command} ${args.join(' ')}\n${error.stdout}${error.stderr}`);
    process.exit(1);
  }
}

export function writeJson(path, value) {
  writeFileSync(path, JSON.stringify(value));
}

/** A folder outside the checkout, with the consumer's files and nothing installed. */
export function createApp(manifest = {}) {
  const dir = mkdtempSync(join(scratch, 'app-'));
  cpSync(join(root, 'test/package/consumer'), dir, { recursive: true });
  writeJson(join(dir, 'package.json'), { private: true, ...manifest });
  return dir;
}

export const NEST_11 = ['@nestjs/common@11', '@nestjs/core@11', 'rxjs@7', 'reflect-metadata@0.2'];
