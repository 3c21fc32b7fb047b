import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, runNode } from '../../support/process';

it('the real clients and the recipes compile with no cast', async () => {
  const { status, output } = await runNode('node_modules/typescript/bin/tsc', '-p', __dirname);
  expect({ status, output }).toEqual({ status: 0, output: '' });
}, 240_000);

it('the adapters import no package, so no published type names an ORM', () => {
  const folder = join(ROOT, 'lib/orms');
  const sources = readdirSync(folder).map((name) => readFileSync(join(folder, name), 'utf8'));
  const imported = [...sources.join('\n').matchAll(/(?:from |import\(|require\()'(.+?)'/g)];
  const paths = imported.map(([, path]) => path);

  expect(paths).toContain('./adapter.js');
  expect(paths.filter((path) => !/^(\.|node:)/.test(path))).toEqual([]);
});
