import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/process';

export const read = (path) => readFileSync(join(ROOT, path), 'utf8');

export const found = (text, pattern): string[] =>
  [...text.matchAll(pattern)].map((match) => match[1] ?? match[2]);

export const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`),
].filter((path) => path.endsWith('.md'));

/** A page's `ts` blocks and HTML comments. */
export const blocksOf = (page) => found(read(page), /^```ts\n([^]*?)^```|^<!--([^]*?)-->/gm);

/** The path of a block that is a whole file of the app of Getting started. */
export const fileNameOf = (block) => /^\s*\/\/ (src\/\S+)\n/.exec(block)?.[1];
