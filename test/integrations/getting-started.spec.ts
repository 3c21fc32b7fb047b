// The app of docs/getting-started.md and docs/testing.md, set up as `nest new` does it: ESM, with Vitest.
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { blocksOf, fileNameOf, found, pages, read } from '../docs/pages';
import { launch, ROOT, runNode } from '../support/process';

const OUT = join(ROOT, '.cache/getting-started');
const SIDE_INSTALL = '.ci/getting-started';
const ENV = { NODE_PATH: join(ROOT, '.ci/integrations/node_modules') };

const filesOf = (page) => blocksOf(page).filter(fileNameOf);
const tutorial = filesOf('docs/getting-started.md');
const firstStart = tutorial.findIndex((block) => fileNameOf(block) === 'src/main.ts');
const curls = found(read('docs/getting-started.md'), /^(curl .*\n.*)/gm);

/** Each app is made of these files. A later file replaces an earlier one of its name. */
const APPS = {
  first: tutorial.slice(0, firstStart + 1),
  whole: [...tutorial, ...filesOf('docs/testing.md')],
};

const compilerOptions = {
  module: 'nodenext',
  target: 'ES2023',
  isolatedModules: true,
  declaration: true,
  emitDecoratorMetadata: true,
  experimentalDecorators: true,
  skipLibCheck: true,
  strict: true,
  strictPropertyInitialization: false,
  types: ['vitest/globals', 'node'],
  rootDir: '.',
  outDir: 'dist',
};

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

async function succeed(ended) {
  const { status, output } = await ended;
  if (status !== 0) throw new Error(output);
  return output;
}

/** The page's `main.ts` listens on every interface, and does not tell which port it has got. */
const ON_LOOPBACK = `
const { Server } = require('node:net');
const { listen } = Server.prototype;
Server.prototype.listen = function (_port, onListening) {
  this.once('listening', () => console.log('port ' + this.address().port));
  return listen.call(this, 0, '127.0.0.1', onListening);
};
process.chdir(__dirname);`;

async function start(name, curl) {
  const args = ['-r', join(OUT, 'loopback.cjs'), join(OUT, 'dist', name, 'src/main.js')];
  const app = launch(process.execPath, args, { ...ENV, NODE_ENV: 'development' });
  const [, port] = await app.waitFor(/^port (\d+)\n/m);
  const [, path, body, answer] = /:3000(\S+) .* -d '(.*)'\n# → (.*)/.exec(curl)!;
  const headers = { 'content-type': 'application/json' };
  const post = (text = body) =>
    fetch(`http://127.0.0.1:${port}${path}`, { method: 'POST', headers, body: text });
  return { app, post, answer };
}

beforeAll(async () => {
  await succeed(runNode('.ci/install.mjs', SIDE_INSTALL));
  rmSync(OUT, { recursive: true, force: true });
  for (const [name, blocks] of Object.entries(APPS)) {
    for (const block of blocks) write(join(OUT, name, fileNameOf(block)!), block);
  }
  write(join(OUT, 'package.json'), '{ "type": "module" }');
  write(join(OUT, 'tsconfig.json'), JSON.stringify({ compilerOptions, include: ['*/src'] }));
  write(join(OUT, 'loopback.cjs'), ON_LOOPBACK);
  for (const name of ['@nestjs/typeorm', 'typeorm', 'vitest']) {
    mkdirSync(dirname(join(OUT, 'node_modules', name)), { recursive: true });
    symlinkSync(join(ROOT, SIDE_INSTALL, 'node_modules', name), join(OUT, 'node_modules', name));
  }
  for (const path of ['package.json', 'dist']) {
    cpSync(join(ROOT, path), join(OUT, 'node_modules/nest-hooks', path), { recursive: true });
  }
  await succeed(runNode('node_modules/typescript/bin/tsc', '-p', OUT));
}, 180_000);

it('answers curl after its first action', async () => {
  const { app, post, answer } = await start('first', curls[0]);
  expect(await (await post()).text()).toBe(answer);
  expect((await post('{}')).status).toBe(400);
  await app.kill('SIGTERM');
});

it('saves a post and sends its mail, but not for a slug that is taken', async () => {
  const { app, post, answer } = await start('whole', curls[1]);
  expect(await (await post()).text()).toBe(answer);
  expect((await post()).status).toBe(500);
  await app.waitFor(/Mail is sent/);

  const { output } = await app.kill('SIGTERM');
  expect(found(output, /^(The cache.*|Mail.*)/gm).toSorted()).toEqual([
    'Mail is sent for Hello hooks.',
    'The cache is cleared.',
  ]);
  expect(output).not.toContain('WARN');
});

it('passes every spec of the docs under Vitest', async () => {
  const vitest = join(OUT, 'node_modules/vitest/vitest.mjs');
  const args = [vitest, 'run', '--root', OUT, '--globals', '--no-file-parallelism', 'whole/src'];
  const output = await succeed(launch(process.execPath, [...args, '--exclude', 'dist'], ENV).ended);
  const specs = pages.flatMap(filesOf).filter((block) => fileNameOf(block)!.endsWith('.spec.ts'));
  expect(output).toContain(`Test Files  ${specs.length} passed (${specs.length})`);
});
