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
import { formatHooks, HooksService } from 'nest-hooks';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { createApp } from '../../sample/src/create-app';
import { boot, closeLater } from '../support/app';
import { ROOT, runNode, tempDir } from '../support/process';

const OUT = join(ROOT, '.cache/docs');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const found = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1] ?? match[2]);
const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`),
].filter((path) => path.endsWith('.md'));
const codeOf = (page) => found(read(page), /^```ts\n([^]*?)^```|^<!--([^]*?)-->/gm).join('\n');
const withExamples = pages.filter(codeOf);

describe('the examples', () => {
  beforeAll(async () => {
    rmSync(OUT, { recursive: true, force: true });
    mkdirSync(OUT, { recursive: true });
    copyFileSync(join(__dirname, 'page-setup.mts'), join(OUT, 'setup.mts'));
    const setUp =
      "import { boot, closeApps, serve } from './setup.mjs';\nlet hooks = await boot();";
    for (const page of withExamples) {
      // The README's example must stand on its own.
      const program =
        page === 'README.md' ? codeOf(page) : `${setUp}\n${codeOf(page)}\nawait closeApps();`;
      writeFileSync(join(OUT, `${basename(page, '.md')}.mts`), program);
    }
    const compilerOptions = {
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
