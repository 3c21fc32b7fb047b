import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from './async';

export const ROOT = join(__dirname, '../..');

const leftovers: (() => unknown)[] = [];

afterAll(async () => {
  for (const dispose of leftovers.toReversed()) await dispose();
});

export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), 'nest-hooks-'));
  leftovers.push(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** Starts a process that cannot outlive the test file. */
export function launch(command: string, args: string[], env = {}) {
  const child = spawn(command, args, { cwd: ROOT, env: { ...process.env, NO_COLOR: '1', ...env } });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (output += data));

  const ended = closed.then(([code, signal]) => ({ status: code ?? signal, output }));
  const kill = (signal: NodeJS.Signals) => (child.kill(signal), ended);
  leftovers.push(() => kill('SIGKILL'));
  return {
    ended,
    kill,
    async waitFor(pattern: RegExp) {
      await until(() => pattern.test(output) || child.exitCode !== null);
      const match = pattern.exec(output);
      if (!match) throw new Error(`${command} ended before it printed ${pattern}:\n${output}`);
      return match;
    },
  };
}

/** Runs Node to its end. */
export function runNode(...args: string[]) {
  return launch(process.execPath, args).ended;
}

/** Starts the built sample on a free port, and waits until it listens. */
export async function serveBlog(redisUrl = '') {
  const env = { PORT: '0', DATA_DIR: tempDir(), REDIS_URL: redisUrl };
  const blog = launch(process.execPath, ['sample/dist/main.js'], env);
  const [origin] = await blog.waitFor(/http:\/\/127\.0\.0\.1:\d+/);
  return { blog, origin };
}
