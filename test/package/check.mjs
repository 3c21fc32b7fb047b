// Installs the package into apps outside the checkout, from its tarball and from a git URL (which
// gives the last commit), then compiles and runs them. Arguments, if any, pick the parts.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { checkManagers } from './managers.mjs';
import { checkOldPeers } from './old-peers.mjs';
import { createApp, root, run, scratch, writeJson } from './scratch.mjs';

/** The older ones resolve modules the old way, which ignores `exports`. */
const APPS = [
  { nest: 10, typescript: '~5.1', types: ['commonjs'], module: 'commonjs' },
  { nest: 11, typescript: '~5.9', types: ['commonjs'], module: 'commonjs', jest: true },
  { nest: 12, typescript: '~6.0', types: ['commonjs', 'module'], module: 'nodenext' },
];

function compileAndRun(dir, app, entry) {
  for (const type of app.types) {
    const manifest = JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8'));
    writeJson(join(dir, 'package.json'), { ...manifest, type });
    run(dir, 'npx', '--no-install', 'tsc', '-p', `tsconfig.${entry}.json`);
    assert.equal(run(dir, 'node', `dist/${entry}.js`), 'ok');
    console.log(`  ok  Nest ${app.nest}, ${type}: ${entry}`);
  }
}

const MAP = `PriceHook
├─ note (AppModule) [before TaxAction, deferred]
└─ TaxAction (AppModule) [conditional]`;

/** Runs the installed command on both kinds of app, whichever kind the Nest version itself is. */
function checkMap(dir, app) {
  for (const type of ['commonjs', 'module']) {
    const manifest = JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8'));
    writeJson(join(dir, 'package.json'), { ...manifest, type });
    run(dir, 'npx', '--no-install', 'tsc', '-p', 'tsconfig.map.json', '--module', 'nodenext');
    const map = (...args) => run(dir, 'npx', '--no-install', 'nest-hooks', 'map', ...args);
    assert.equal(map('dist/app.js'), MAP);
    const described = run(dir, 'node', 'dist/map.js');
    assert.match(described, /"scope": "request"/);
    assert.equal(map('dist/scoped-app.js', '--format', 'json'), described);
    writeJson(join(dir, 'package.json'), manifest);
    console.log(`  ok  Nest ${app.nest}, ${type}: nest-hooks map`);
  }
}

function checkApp(source, app) {
  const dir = createApp({ jest: { preset: 'ts-jest', roots: ['.'] } });
  const install = (...packages) => run(dir, 'npm', 'install', '--no-audit', ...packages);
  const compilerOptions = {
    module: app.module,
    target: 'es2021',
    outDir: 'dist',
    strict: true,
    skipLibCheck: true,
    isolatedModules: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  writeJson(join(dir, 'tsconfig.json'), { compilerOptions });
  for (const entry of ['main', 'typed-transaction', 'map', 'optional-peers']) {
    const config = {
      extends: './tsconfig.json',
      compilerOptions: { types: ['node'] },
      files: [`${entry}.ts`],
    };
    writeJson(join(dir, `tsconfig.${entry}.json`), config);
  }

  const nest = ['common', 'core', 'testing'].map((name) => `@nestjs/${name}@${app.nest}`);
  install(
    source,
    ...nest,
    'rxjs',
    'reflect-metadata',
    `typescript@${app.typescript}`,
    '@types/node@20.11',
  );
  compileAndRun(dir, app, 'main');
  compileAndRun(dir, app, 'typed-transaction');
  checkMap(dir, app);
  if (app.jest) {
    install('jest@30', 'ts-jest@29', '@types/jest@30');
    run(dir, 'npx', '--no-install', 'jest');
    console.log(`  ok  Nest ${app.nest}, ts-jest`);
  }
  install('bullmq@6', 'ioredis', '@opentelemetry/api');
  compileAndRun(dir, app, 'optional-peers');

  const compare =
    "import('nest-hooks').then((m) => console.log(m.HooksService === require('nest-hooks').HooksService))";
  assert.equal(run(dir, 'node', '--input-type=commonjs', '-e', compare), 'true');
  console.log(`  ok  Nest ${app.nest}: import and require give one copy`);
}

const tarball = join(
  scratch,
  run(root, 'npm', 'pack', '--pack-destination', scratch).split('\n').at(-1),
);
console.log(run(root, 'publint', '--strict', tarball));
console.log(run(root, 'attw', '--format', 'ascii', tarball));

const parts = {
  tarball: () => checkApp(tarball, APPS.at(-1)),
  'older-nest': () => APPS.slice(0, -1).forEach((app) => checkApp(tarball, app)),
  // A git install builds the same files, and slowly, so one app is enough.
  git: () => checkApp(`git+${pathToFileURL(root).href}`, APPS[1]),
  'old-peers': () => checkOldPeers(tarball),
  managers: () => checkManagers(tarball),
};
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) {
  assert.ok(name in parts, `Name some of: ${Object.keys(parts).join(', ')}.`);
  console.log(`\nPart: ${name}`);
  await parts[name]();
}
