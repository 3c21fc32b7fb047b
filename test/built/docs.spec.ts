// A page's `ts` blocks and HTML comments are one program, which must print its `// →` lines. A block
// that starts with `// src/…` is instead a file of an app, whose specs Jest runs. A block with a path
// after `ts` is quoted from that file, which another suite tests.
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { NestFactory } from '@nestjs/core';
import { formatHooks, HooksService } from 'nest-hooks';
import { outboxSchema } from 'nest-hooks/outbox';
import jestConfig from '../../jest.config';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { createApp } from '../../sample/src/create-app';
import { sqlite } from '../outbox/sqlite';
import { boot, closeLater } from '../support/app';
import { ROOT, runNode, tempDir } from '../support/process';

const OUT = join(ROOT, '.cache/docs');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const found = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1] ?? match[2]);
const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`),
].filter((path) => path.endsWith('.md'));
const blocksOf = (page) => found(read(page), /^```ts\n([^]*?)^```|^<!--([^]*?)-->/gm);
const fileNameOf = (block) => /^\s*\/\/ (src\/\S+)\n/.exec(block)?.[1];
const codeOf = (page) =>
  blocksOf(page)
    .filter((block) => !fileNameOf(block))
    .join('\n');
const withExamples = pages.filter(codeOf);

const filesOf = (page) => blocksOf(page).filter(fileNameOf);
const isSpec = (block) => fileNameOf(block)?.endsWith('.spec.ts');
const tutorial = filesOf('docs/getting-started.md');
const firstModule = tutorial.findIndex((block) => fileNameOf(block) === 'src/app.module.ts');

/** Each app is made of these files. A later file replaces an earlier one of its name. */
const APPS = {
  'first-action': tutorial.slice(0, firstModule + 1),
  'getting-started': tutorial,
  testing: [...tutorial.filter((block) => !isSpec(block)), ...filesOf('docs/testing.md')],
};

function writeApps() {
  for (const [app, blocks] of Object.entries(APPS)) {
    for (const block of blocks) {
      const path = join(OUT, app, fileNameOf(block)!);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, block);
    }
  }
}

describe('the examples', () => {
  beforeAll(async () => {
    rmSync(OUT, { recursive: true, force: true });
    mkdirSync(OUT, { recursive: true });
    copyFileSync(join(__dirname, 'page-setup.mts'), join(OUT, 'setup.mts'));
    const setUp =
      "import { boot, closeApps, get, serve } from './setup.mjs';\nlet hooks = await boot();";
    for (const page of withExamples) {
      // The README's example must stand on its own.
      const program =
        page === 'README.md' ? codeOf(page) : `${setUp}\n${codeOf(page)}\nawait closeApps();`;
      writeFileSync(join(OUT, `${basename(page, '.md')}.mts`), program);
    }
    writeApps();
    const compilerOptions = {
      types: ['node', 'jest'],
      paths: {},
      rootDir: '.',
      noUnusedLocals: false,
      noUnusedParameters: false,
    };
    const config = { extends: '../../tsconfig.json', compilerOptions, include: ['*.mts', '*/src'] };
    writeFileSync(join(OUT, 'tsconfig.json'), JSON.stringify(config));
    const { status, output } = await runNode('node_modules/typescript/bin/tsc', '-p', OUT);
    if (status !== 0) throw new Error(output);
  }, 120_000);

  it.each(withExamples)('of %s print what they say', async (page) => {
    const anyTime = (text) => text.replaceAll(/\d+\.\d ms/g, 'some ms');
    const { status, output } = await runNode(join(OUT, `${basename(page, '.md')}.mjs`));
    expect(anyTime(output)).toBe(anyTime(found(codeOf(page), /\/\/ → (.*\n)/g).join('')));
    expect(status).toBe(0);
  });

  it.each(['first-action', 'getting-started'])(
    'make the app %s, which answers curl',
    async (name) => {
      const [, path, body, answer] = /^curl localhost:3000(\S+) .* -d '(.*)'\n# → (.*)/m.exec(
        read('docs/getting-started.md'),
      )!;
      const { AppModule } = require(join(OUT, name, 'src/app.module.ts'));
      const app = closeLater(await NestFactory.create(AppModule, { logger: false }));
      await app.listen(0, '127.0.0.1');
      const url = `${await app.getUrl()}${path}`;
      const headers = { 'content-type': 'application/json' };
      expect(await (await fetch(url, { method: 'POST', headers, body })).text()).toBe(answer);
      expect((await fetch(url, { method: 'POST', headers, body: '{}' })).status).toBe(400);
    },
  );

  it('that are specs pass under Jest', async () => {
    const config = { ...jestConfig, roots: [OUT], testMatch: ['**/*.spec.ts'] };
    writeFileSync(join(OUT, 'jest.json'), JSON.stringify(config));
    const jestBin = 'node_modules/jest/bin/jest.js';
    const { status, output } = await runNode(jestBin, '-i', '-c', join(OUT, 'jest.json'));
    if (status !== 0) throw new Error(output);
    const specs = pages.flatMap(blocksOf).filter(isSpec);
    expect(output).toContain(`Test Suites: ${specs.length} passed, ${specs.length} total`);
  }, 120_000);
});

describe('a quoted recipe', () => {
  const quotes = pages.flatMap((page) =>
    [...read(page).matchAll(/^```ts (\S+)\n([^]*?)^```/gm)].map(([, file, code]) => [
      page,
      file,
      code,
    ]),
  );
  // Prettier wraps a quote anew at its own indentation. `...options` is how a spec varies a recipe.
  const bare = (code) => code.replace(/\.\.\.options,|\s/g, '').replace(/,(?=[)}\]])|[,;]$/g, '');

  it.each(quotes)('in %s is what %s has', (_page, file, code) => {
    // A quote may leave out what stands between two paragraphs, or between two imports.
    for (const part of code.split(/\n\n|\n(?=import )/))
      expect(bare(read(file))).toContain(bare(part));
  });
});

it("the README's diagram is the sample's", async () => {
  const app = closeLater(await createApp({ dataDir: tempDir() }, { logger: false }));
  const diagram = formatHooks(app.get(HooksService).describe(), 'mermaid');
  expect(found(read('README.md'), /```mermaid\n([^]*?)\n```/g)).toEqual([diagram]);
});

it('the job in the docs is what is stored', async () => {
  class PostPublishedHook {
    postId = 7;
    at = new Date('2026-01-02');
  }
  const add = jest.fn();
  const { hooks } = await boot([{ provide: JOB_BACKEND, useValue: () => ({ add }) }]);
  hooks.on(PostPublishedHook, () => {}, { name: 'notify-followers', defer: true });
  await hooks.runHook(new PostPublishedHook());
  expect(add.mock.calls[0][0].data).toEqual(
    JSON.parse(found(read('docs/job-format.md'), /```json([^]*?)```/g)[0]),
  );
});

it('the job of version 2 in the docs is what is stored', async () => {
  class Order {
    prices = [100, 150];
  }
  class OrderPlacedHook {
    order = new Order();
  }
  const add = jest.fn();
  const { hooks } = await boot([{ provide: JOB_BACKEND, useValue: () => ({ add }) }], {
    defer: { types: [Order] },
  });
  hooks.on(OrderPlacedHook, () => {}, { name: 'receipt', defer: true });
  await hooks.runHook(new OrderPlacedHook());
  expect(add.mock.calls[0][0].data).toEqual(
    JSON.parse(found(read('docs/job-format.md'), /```json([^]*?)```/g)[1]),
  );
});

it("the outbox's columns in the docs are those of its table", () => {
  const section = read('docs/outbox.md').split('## The table')[1];
  expect(found(section, /^\| `(\w+)`/gm)).toEqual(
    found(outboxSchema('sqlite'), /^ {2}([a-z_]+) /gm),
  );
});

it('the SQL in the docs lists the failed rows', () => {
  const { all } = sqlite();
  for (const statement of read('test/fixtures/outbox-v1.sql').split(';\n').slice(0, 2))
    all(statement);
  const [select] = found(read('docs/outbox.md'), /^(SELECT .*);/gm);
  expect(all(select)).toEqual([]);
  all("UPDATE nest_hooks_outbox SET failure = 'no route'");
  expect(all(select)).toMatchObject([{ action: 'mail', failure: 'no route' }]);
});

it('the tarball in the docs is of this version', () => {
  const versions = pages.flatMap((page) => found(read(page), /nest-hooks-(\S+)\.tgz/g));
  expect(new Set(versions)).toEqual(new Set([JSON.parse(read('package.json')).version]));
});

it('the API reference lists every error code', () => {
  expect(found(read('docs/api.md'), /^\| `(HOOKS_\w+)`/gm)).toEqual(
    found(read('lib/support/errors.ts'), /\| '(HOOKS_\w+)'/g),
  );
});

it('the README lists every page, and every link leads somewhere', () => {
  const anchorsOf = (page) =>
    found(read(page), /^#+ (.*)/gm).map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const linksOf = (page) => found(read(page), /\]\((?!https:)([^)]+)\)/g);
  const broken = pages.flatMap((page) =>
    linksOf(page).filter((link) => {
      const [file, anchor] = link.split('#');
      const target = file ? join(dirname(page), file) : page;
      return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
    }),
  );
  expect(broken).toEqual([]);
  expect(linksOf('README.md')).toEqual(expect.arrayContaining(pages.slice(1)));
});
