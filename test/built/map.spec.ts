import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatHooks, HooksService } from 'nest-hooks';
import { createApp } from '../../sample/src/create-app';
import { closeLater } from '../support/app';
import { ROOT, tempDir } from '../support/process';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const BIN = join(ROOT, JSON.parse(read('package.json')).bin['nest-hooks']);
const SAMPLE = join(ROOT, 'sample/dist/app.module.js');

/** An app with a copy of the package of its own, so the command always comes from another install. */
const dir = tempDir();
beforeAll(() => {
  const installed = join(dir, 'node_modules/nest-hooks');
  mkdirSync(installed, { recursive: true });
  for (const path of ['dist', 'package.json']) {
    cpSync(join(ROOT, path), join(installed, path), { recursive: true });
  }
  for (const name of ['@nestjs', 'superjson', 'rxjs', 'reflect-metadata']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(dir, 'node_modules', name));
  }
});

function command(...args: string[]) {
  const options = { cwd: dir, encoding: 'utf8', timeout: 25_000 } as const;
  const { status, stdout, stderr } = spawnSync(process.execPath, [BIN, ...args], options);
  return { status, stdout, stderr };
}

const PRELUDE = `
  const { Inject, Injectable, Module, Scope } = common;
  const { HookAction, HookInterceptor, HooksModule } = hooks;
  const decorate = (type, ...decorators) => (decorators.forEach((apply) => apply(type)), type);
  const injects = (token) => (type) => Inject(token)(type, undefined, 0);
  const never = () => { throw new Error('This was called.'); };
  class SaveHook {}
  const action = (name, options = {}, ...more) =>
    decorate({ [name]: class { constructor() { never(); } handle() {} } }[name], HookAction(SaveHook, options), ...more);
  const app = (providers, imports = [HooksModule]) =>
    decorate(class AppModule {}, Module({ imports, providers }));
`;

function map(source: string, ...args: string[]) {
  const imports = `import * as common from '@nestjs/common'; import * as core from '@nestjs/core';
    import * as hooks from 'nest-hooks';`;
  writeFileSync(join(dir, 'app.mjs'), imports + PRELUDE + source);
  return command('map', 'app.mjs', ...args);
}

const ONE_ACTION = 'SaveHook\n└─ Slug (AppModule)\n';

/** A failure with this message, and no stack. */
function refusal(message: RegExp) {
  const stderr = new RegExp(`^nest-hooks: (?![^]*\\n\\s+at )[^]*${message.source}`);
  return { status: 1, stdout: '', stderr: expect.stringMatching(stderr) };
}

describe('the map of the sample', () => {
  let described;
  beforeEach(async () => {
    const app = closeLater(await createApp({ dataDir: tempDir() }, { logger: false }));
    described = app.get(HooksService).describe();
  });

  it('is what describe() gives, in each format', () => {
    expect(JSON.parse(command('map', SAMPLE, '--format', 'json').stdout)).toEqual(described);
    expect(command('map', SAMPLE, '--format=mermaid').stdout).toBe(
      `${formatHooks(described, 'mermaid')}\n`,
    );
    expect(command('map', SAMPLE)).toEqual({
      status: 0,
      stdout: `${formatHooks(described)}\n`,
      stderr: expect.stringMatching(/leaves out what `AppModule.register\(\)` adds.*`Database`/),
    });
  });

  it('starts as the docs show', () => {
    expect(formatHooks(described)).toContain(/```text\n([^]*?)```/.exec(read('docs/map.md'))![1]);
  });
});

describe('the map', () => {
  it('is all that goes to standard output, and the command ends whatever the app left open', () => {
    const result = map(`
      console.log('by console');
      (await import('node:fs')).writeSync(1, 'by descriptor\\n');
      process.send('ready');
      setInterval(() => {}, 1000);
      export const AppModule = app([action('Slug')]);`);
    expect(result).toEqual({
      status: 0,
      stdout: ONE_ACTION,
      stderr: 'by console\nby descriptor\n',
    });
  });

  it('reads CommonJS whose exports Node cannot guess', () => {
    const source = `const common = require('@nestjs/common'), hooks = require('nest-hooks'); ${PRELUDE}
      Object.assign(exports, { AppModule: app([action('Slug')]) });`;
    writeFileSync(join(dir, 'app.cjs'), source);
    expect(command('map', 'app.cjs')).toMatchObject({ status: 0, stdout: ONE_ACTION });
  });

  it('builds nothing, not even a module that asks to be built in a preview', () => {
    const result = map(`
      class Eager { constructor() { never(); } onModuleInit() { never(); } }
      decorate(Eager, Module({ providers: [{ provide: 'db', useFactory: never }] }));
      core.InitializeOnPreviewAllowlist.add(Eager);
      export const AppModule = app([action('Slug')], [HooksModule, Eager]);`);
    expect(result).toEqual({ status: 0, stdout: ONE_ACTION, stderr: '' });
  });

  it('has the scope of each action, also one that comes from a dependency', () => {
    const { stdout } = map(
      `const User = decorate(class {}, Injectable({ scope: Scope.REQUEST }));
      export const AppModule = app([
        action('Far', {}, injects('tenant')),
        { provide: 'tenant', inject: [User], useFactory: never },
        User,
        action('Near', {}, injects(core.REQUEST)),
        action('Field', {}, (type) => Inject(User)(type.prototype, 'user')),
        action('Fresh', {}, Injectable({ scope: Scope.TRANSIENT })),
        action('Plain'),
      ]);`,
      '--format=json',
    );
    expect(JSON.parse(stdout)[0].actions.map(({ name, scope }) => `${name} ${scope}`)).toEqual([
      'Far request',
      'Near request',
      'Field request',
      'Fresh transient',
      'Plain singleton',
    ]);
  });

  it('has the actions of factories, values, guards and fields, each once', () => {
    const { stdout, stderr } = map(`
      const Made = action('Made');
      const Value = action('Value');
      const Field = decorate(class Field { handle = () => {} }, HookAction(SaveHook));
      const Guard = decorate(class Guard { canActivate() {} handle() {} }, HookAction(SaveHook));
      const Timer = decorate(class { interceptRun = () => {} }, HookInterceptor());
      export const AppModule = app([
        { provide: Made, useFactory: never },
        { provide: 'value', useValue: Object.create(Value.prototype) },
        Field,
        { provide: 'alias', useExisting: Field },
        { provide: core.APP_GUARD, useClass: Guard },
        Timer,
      ]);`);
    expect(stderr).toBe('');
    expect(stdout.match(/\w+(?= \(AppModule\))/g)).toEqual(['Made', 'Value', 'Field', 'Guard']);
  });

  it('takes global enhancers that get their methods only when they are built', () => {
    const result = map(`export const AppModule = app([
      action('Slug'),
      { provide: core.APP_GUARD, useClass: class { canActivate = () => true } },
      { provide: 'timer', useClass: class { intercept = () => {} } },
      { provide: core.APP_INTERCEPTOR, useExisting: 'timer' },
      { provide: core.APP_PIPE, useFactory: never },
    ]);`);
    expect(result).toEqual({ status: 0, stdout: ONE_ACTION, stderr: '' });
  });

  it('leaves out what forRoot disables, and warns of a name that it does not know', () => {
    const result = map(`
      const Spam = action('Spam');
      const root = HooksModule.forRoot({ disable: [Spam, 'Mail', 'Mial'] });
      export const AppModule = app([Spam, action('Slug'), action('Mail')], [root]);`);
    expect(result).toEqual({
      status: 0,
      stdout: ONE_ACTION,
      stderr: 'Warning: `disable` lists `Mial`, but no action has that name. Is it a typo?\n',
    });
  });

  it('calls no factory of forRootAsync, and says so', () => {
    const result = map(
      `export const AppModule = app([action('Slug')], [HooksModule.forRootAsync({ useFactory: never })]);`,
    );
    expect(result).toEqual({
      status: 0,
      stdout: ONE_ACTION,
      stderr: expect.stringContaining('`HooksModule.forRootAsync` are not read'),
    });
  });

  it('of an app with no actions is empty', () => {
    expect(map('export const AppModule = app([]);')).toEqual({
      status: 0,
      stdout: '',
      stderr: 'Warning: `AppModule` has no actions.\n',
    });
  });
});

describe('the root module', () => {
  const TWO = `
    export const Web = decorate(class Web {}, Module({ imports: [HooksModule], providers: [action('Page')] }));
    export const Worker = decorate(class Worker {}, Module({ imports: [HooksModule], providers: [action('Job')] }));`;

  it('is the one that --module names', () => {
    expect(map(TWO, '--module', 'Worker').stdout).toBe('SaveHook\n└─ Job (Worker)\n');
  });

  it('is AppModule among several', () => {
    expect(map(`${TWO} export default app([action('Slug')]);`).stdout).toBe(ONE_ACTION);
  });

  it.each(['root', 'Promise.resolve(root)'])('can be a dynamic module, exported as %s', (value) => {
    const result = map(`
      const root = { module: app([], []), imports: [HooksModule], providers: [action('Slug')] };
      export default ${value};`);
    expect(result).toEqual({ status: 0, stdout: ONE_ACTION, stderr: '' });
  });

  it.each([
    ['is not clear', TWO, [], /several modules: `Web`, `Worker`. Name the root with `--module`/],
    ['is not that one', TWO, ['--module', 'Api'], /no module `Api`.*one of `Web`, `Worker`/],
    ['is absent', 'export const port = 1;', [], /exports no Nest module. Name the file/],
    ['has no hooks', 'export default app([], []);', [], /does not import `HooksModule`. Import/],
    [
      'gets its hooks from a static method',
      'export class AppModule { static register() {} }',
      [],
      /does not import `HooksModule`.*export const root = AppModule.register/,
    ],
  ])('that %s is refused', (_, source, args, message) => {
    expect(map(source, ...args)).toEqual(refusal(message));
  });
});

it.each([
  ['an order cycle', `[action('A', { before: 'B' }), action('B', { before: 'A' })]`, /`A`.*`B`/],
  [
    'two jobs of one name',
    `['A', 'B'].map((name) => action(name, { name: 'mail', defer: true }))`,
    /Two deferred actions are named `mail`/,
  ],
  ['no handle', '[decorate(class Idle {}, HookAction(SaveHook))]', /`Idle`.*no `handle` method/],
  ['an idle interceptor', '[decorate(class Idle {}, HookInterceptor())]', /intercepts nothing/],
  ['a second forRoot', '[], [HooksModule.forRoot(), HooksModule.forRoot()]', /more than once/],
  ['a missing dependency', `[action('A', {}, injects('db'))]`, /resolve dependencies of the A/],
])('%s fails the command, as it would the boot', (_, args, message) => {
  expect(map(`export const AppModule = app(${args});`)).toEqual(refusal(message));
});

it.each([
  ['throws', `throw new Error('DB_URL is not set');`, /imported: DB_URL is not set. Give the/],
  [
    'leaves a rejection',
    `Promise.reject(new Error('bad config')); await new Promise((end) => setTimeout(end, 9000));`,
    /imported: bad config/,
  ],
  ['exits', 'process.exit(0);', /ended \(exit code 0\) while `app.mjs` was loading/],
  ['never loads', 'await new Promise(() => {});', /promise that never settles/],
])('a file that %s on import gets one message', (_, source, message) => {
  expect(map(source)).toEqual(refusal(message));
});

it('a file of an app without the package gets one message', () => {
  const file = join(tempDir(), 'app.js');
  writeFileSync(file, '');
  expect(command('map', file)).toEqual(refusal(/`nest-hooks` is not installed where/));
});

it.each([
  ['', /Name a command/],
  ['draw', /no command `draw`/],
  ['map', /Name the compiled root module/],
  ['map a.js b.js', /one file only/],
  ['map a.js --fromat json', /no option `--fromat`. See `npx --no-install nest-hooks --help`/],
  ['map a.js --module', /`--module` needs a value/],
  ['map a.js --format svg', /text, mermaid or json, not `svg`/],
  ['map dist/app.module.js', /no file `dist\/app.module.js`. Build the app/],
  ['map src/app.module.ts', /is TypeScript. Build the app/],
  ['map node_modules', /is a folder/],
])('`nest-hooks %s` gets one message', (line, message) => {
  expect(command(...line.split(' ').filter(Boolean))).toEqual(refusal(message));
});

it.each(['--help', 'map -h'])('`nest-hooks %s` prints the usage', (line) => {
  expect(command(...line.split(' '))).toEqual({
    status: 0,
    stdout: expect.stringMatching(/^Usage: nest-hooks map [^]*--module[^]*--format/),
    stderr: '',
  });
});
