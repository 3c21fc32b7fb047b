// Installs the package with pnpm and Yarn, each in the way that docs/install.md gives.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { createApp, NEST_11, root, run, scratch } from './scratch.mjs';

export async function checkManagers(tarball) {
  const tools = createApp();
  run(tools, 'npm', 'install', '--no-audit', 'pnpm@12', 'yarn@1', 'berry@npm:@yarnpkg/cli-dist@4');
  const bin = (path) => join(tools, 'node_modules', path);
  const registry = run(root, 'npm', 'config', 'get', 'registry');
  const url = await serveRepository();
  const commit = run(root, 'git', 'rev-parse', 'HEAD');

  const managers = {
    pnpm(dir, source) {
      const allow = source === url ? [`--allow-build=nest-hooks@git+${url}#${commit}`] : [];
      run(dir, bin('pnpm/pnpm'), 'add', `--registry=${registry}`, ...allow, source, ...NEST_11);
      return run(dir, 'node', 'plain.cjs');
    },
    'Yarn 1'(dir, source) {
      const env = [`YARN_REGISTRY=${registry}`, `YARN_IGNORE_ENGINES=${source === url}`];
      run(dir, 'env', ...env, 'node', bin('yarn/bin/yarn.js'), 'add', source, ...NEST_11);
      return run(dir, 'node', 'plain.cjs');
    },
    "Yarn 4, with Plug'n'Play"(dir, source) {
      const settings = {
        npmRegistryServer: registry,
        unsafeHttpWhitelist: [new URL(registry).hostname],
        approvedGitRepositories: source === url ? [url] : [],
      };
      writeFileSync(join(dir, '.yarnrc.yml'), JSON.stringify(settings));
      const yarn = (...args) => run(dir, 'node', bin('berry/bin/yarn.js'), ...args);
      yarn('add', `nest-hooks@${source}`, ...NEST_11);
      return yarn('node', 'plain.cjs');
    },
  };
  for (const [manager, installAndRun] of Object.entries(managers)) {
    for (const [name, source] of Object.entries({ tarball, git: url })) {
      assert.equal(installAndRun(createApp(), source), 'ok');
      console.log(`  ok  ${manager}: ${name}`);
    }
  }
}

/** Yarn 4 takes no `git+file:` URL, so the last commit is served on loopback. */
async function serveRepository() {
  const repository = join(scratch, 'nest-hooks.git');
  run(root, 'git', 'clone', '--bare', '.', repository);

  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');

  const flags = ['--listen=127.0.0.1', `--port=${port}`, `--base-path=${scratch}`, '--export-all'];
  const daemon = spawn('git', ['daemon', ...flags, repository], { stdio: 'ignore' });
  daemon.unref();
  process.on('exit', () => daemon.kill());
  for (let tries = 0; !(await isListening(port)); tries++) {
    assert.ok(tries < 100, '`git daemon` did not start.');
    await setTimeout(100);
  }
  return `git://127.0.0.1:${port}/nest-hooks.git`;
}

function isListening(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
