// A page's `ts` blocks and HTML comments are one program, which must print its `// →` lines. A block
// with a path after `ts` is quoted from that file, which another suite tests. A block that starts with
// `// src/…` is a file of the app that test/integrations/getting-started.spec.ts runs.
import { copyFileSync, existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { formatHooks, HooksService } from 'nest-hooks';
import { outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { createApp } from '../../sample/src/create-app';
import { blocksOf, fileNameOf, found, pages, read } from '../docs/pages';
import { sqlite } from '../outbox/sqlite';
import { boot, closeLater } from '../support/app';
import { ROOT, runNode, tempDir } from '../support/process';

const OUT = join(ROOT, '.cache/docs');
const codeOf = (page) =>
  blocksOf(page)
    .filter((block) => !fileNameOf(block))
    .join('\n');
const withExamples = pages.filter(codeOf);

describe('the examples', () => {
  beforeAll(async () => {
    rmSync(OUT, { recursive: true, force: true });
    mkdirSync(OUT, { recursive: true });
    copyFileSync(join(__dirname, 'page-setup.mts'), join(OUT, 'setup.mts'));
    const setUp =
      "import { boot, bootOnDatabase, bootOnOutbox, closeApps, get, serve } from './setup.mjs';\nlet hooks = await boot();";
    for (const page of withExamples) {
      // The README's example must stand on its own.
      const program =
        page === 'README.md' ? codeOf(page) : `${setUp}\n${codeOf(page)}\nawait closeApps();`;
      writeFileSync(join(OUT, `${basename(page, '.md')}.mts`), program);
    }
    const compilerOptions = {
      types: ['node'],
      paths: {},
      rootDir: '.',
      noUnusedLocals: false,
      noUnusedParameters: false,
    };
    const config = { extends: '../../tsconfig.json', compilerOptions, include: ['*.mts'] };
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
});

describe('a quoted recipe', () => {
  const quotes = pages.flatMap((page) =>
    [...read(page).matchAll(/^```(?:ts|sql) (\S+)\n([^]*?)^```/gm)].map(([, file, code]) => [
      page,
      file,
      code,
    ]),
  );
  // Prettier wraps a quote anew at its own indentation. `...options` is how a spec varies a recipe.
  const bare = (code) => code.replace(/\.\.\.options,|\s/g, '').replace(/,(?=[)}\]])|[,;]$/g, '');

  it.each(quotes)('in %s is what %s has', (_page, file, code) => {
    // A quote may leave out what stands between two paragraphs or two imports, or before its last brace.
    for (const part of code.split(/\n\n|\n(?=import |\}\n$)/))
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
    JSON.parse(found(read('docs/stored-formats.md'), /```json([^]*?)```/g)[0]),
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
    JSON.parse(found(read('docs/stored-formats.md'), /```json([^]*?)```/g)[1]),
  );
});

it("the outbox's columns in the docs are those of its table", () => {
  const { all } = sqlite();
  for (const statement of [outboxSchema('sqlite'), ...outboxUpgrade('sqlite')]) all(statement);
  const section = read('docs/stored-formats.md').split('## The outbox table')[1];
  expect(found(section, /^\| `(\w+)`/gm)).toEqual(
    all('PRAGMA table_info(nest_hooks_outbox)').map(({ name }) => name),
  );
});

it("the diagram of a row's states is the source's", () => {
  const source = read('lib/outbox/table/transitions.ts').replaceAll(/^ \* /gm, '');
  const [diagram] = found(source, /```mermaid\n([^]*?)```/g);
  expect(read('docs/architecture.md')).toContain(diagram);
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
