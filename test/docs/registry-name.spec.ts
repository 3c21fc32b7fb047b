// The name `nest-hooks` on the npm registry is another package, so nothing here may fetch it.
import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ROOT } from '../support/process';

const NOTE = '`npm install nest-hooks` does not install this library.';

/** A command that would download the package by its bare name, in a shell or as a list of arguments. */
const FETCHES_BY_NAME =
  /\b(?:npx|pnpx|bunx|dlx|npm (?:exec|x|i|install|add)|(?:pnpm|yarn|bun) (?:add|install))(?:['",\s]+-(?!-no-install\b)[\w=-]+)*['",\s]+nest-hooks(?![\w/-]|@[/<$])/g;

function filesIn(folder) {
  return readdirSync(folder, { withFileTypes: true })
    .filter(({ name }) => !['node_modules', 'dist'].includes(name))
    .flatMap((entry) => {
      const path = join(folder, entry.name);
      return entry.isDirectory() ? filesIn(path) : [path];
    });
}

it.each([
  ['npx nest-hooks map app.js', true],
  ['npx --yes nest-hooks@latest', true],
  ["run('npx', 'nest-hooks', 'map')", true],
  ['pnpm dlx nest-hooks', true],
  ['npm i -D nest-hooks', true],
  ['npx --no-install nest-hooks map app.js', false],
  ['yarn add nest-hooks@<url>', false],
])('whether `%s` counts as a download from the registry is %p', (command, fetches) => {
  expect(command.match(FETCHES_BY_NAME) !== null).toBe(fetches);
});

it('no page, message, script or test downloads the package by its name', () => {
  const files = [
    ...['README.md', 'package.json', '.ci/run'].map((file) => join(ROOT, file)),
    ...['docs', 'lib', 'sample', 'test'].flatMap((folder) => filesIn(join(ROOT, folder))),
  ].filter((file) => file !== __filename);
  const commands = files.flatMap((file) => {
    const found = readFileSync(file, 'utf8').replace(NOTE, '').match(FETCHES_BY_NAME) ?? [];
    return found.map((command) => `${relative(ROOT, file)}: ${command}`);
  });
  expect(files).toContain(join(ROOT, 'docs/map.md'));
  expect(commands).toEqual([]);
});

it('the README says that the package of that name is another one', () => {
  expect(readFileSync(join(ROOT, 'README.md'), 'utf8')).toContain(NOTE);
});
