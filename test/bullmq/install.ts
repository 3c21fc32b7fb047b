import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { launch, ROOT, tempDir } from '../support/process';
import { BULLMQ_MODULES } from './chosen-bullmq.js';

/**
 * A directory in which Node finds the built package beside the chosen BullMQ, for child processes.
 * The packages named in `without` are left out.
 */
export function install({ without = [] as string[], bullmqFrom = BULLMQ_MODULES } = {}) {
  const dir = tempDir();
  for (const path of ['package.json', 'dist', 'sample/dist']) {
    cpSync(join(ROOT, path), join(dir, path), { recursive: true });
  }
  for (const script of ['app.mjs', 'start-worker.mjs', 'worker.mjs', 'debounce-worker.mjs'])
    cpSync(join(__dirname, script), join(dir, script));

  mkdirSync(join(dir, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules'))) {
    const from = ['bullmq', 'ioredis'].includes(name) ? bullmqFrom : join(ROOT, 'node_modules');
    if (!without.includes(name)) symlinkSync(join(from, name), join(dir, 'node_modules', name));
  }
  return dir;
}

let serial = 0;

/** Runs app.mjs in a process of its own. `options` is source text, which may use `ioredis`. */
export function launchApp(dir: string, options: string, prelude = '') {
  const main = join(dir, `main-${++serial}.mjs`);
  const imports = options.includes('ioredis.') ? "import ioredis from 'ioredis';" : '';
  writeFileSync(
    main,
    `import { serve } from './app.mjs'; ${imports} ${prelude}\nawait serve(${options});`,
  );
  const child = launch(process.execPath, [main]);
  let handOffs = 0;
  return {
    ...child,
    started: () => child.waitFor(/^started$/m),
    /** Gives `stored`, or the error as Node prints it. A frozen process fails the test here. */
    async handOff() {
      void child.kill('SIGUSR2');
      const [, outcome] = await child.waitFor(new RegExp(`^hand-off ${++handOffs}: (.*)\n`, 'm'));
      return outcome;
    },
    /** Waits until the job of the latest hand-off has run. */
    ran: () => child.waitFor(new RegExp(`^ran ${handOffs}$`, 'm')),
    /** Closes the app, and gives all that it has printed once the process has ended by itself. */
    async close() {
      const limit = setTimeout(() => void child.kill('SIGKILL'), 20_000);
      const { status, output } = await child.kill('SIGTERM');
      clearTimeout(limit);
      expect({ status, output }).toMatchObject({ status: 0 });
      return output;
    },
  };
}
