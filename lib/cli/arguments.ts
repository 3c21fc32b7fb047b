import { parseArgs } from 'node:util';
import { quoted } from '../support/text.js';
import { FORMATS, type MapRequest } from './protocol.js';

export const HELP = `Usage: nest-hooks map <compiled module file> [options]

Prints the hooks of a Nest app, each with its actions in the order that they run in.
It imports the file, but builds no provider and does not start the app.

Options:
  --module <Name>    The export that is the root module. Default: the file's only
                     module, or else AppModule
  --format <format>  text (the default), mermaid or json
  -h, --help         Prints this

Example:
  npx --no-install nest-hooks map dist/app.module.js --format mermaid > hooks.mmd`;

const OPTIONS = {
  module: { type: 'string' },
  format: { type: 'string' },
  help: { type: 'boolean', short: 'h' },
} as const;

export function parseArguments(args: string[]): Omit<MapRequest, 'path'> | 'help' {
  // Not strict, since the messages of `parseArgs` name no cure that applies here.
  const { values, positionals, tokens } = parseArgs({
    args,
    options: OPTIONS,
    strict: false,
    tokens: true,
  });
  if (values.help) return 'help';
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const option = quoted(token.rawName);
    if (!Object.hasOwn(OPTIONS, token.name)) throw usageError(`There is no option ${option}.`);
    if (!token.value || token.value.startsWith('-')) throw usageError(`${option} needs a value.`);
  }

  const [command, file, extra] = positionals;
  if (command === undefined) throw usageError('Name a command. The only one is `map`.');
  if (command !== 'map') {
    throw usageError(`There is no command ${quoted(command)}. The only one is \`map\`.`);
  }
  if (!file) throw usageError('Name the compiled root module, such as `dist/app.module.js`.');
  if (extra !== undefined) throw usageError(`Name one file only, not also ${quoted(extra)}.`);

  const format = FORMATS.find((name) => name === (values.format ?? 'text'));
  if (!format) {
    throw usageError(
      `\`--format\` must be text, mermaid or json, not ${quoted(`${values.format}`)}.`,
    );
  }
  return { file, exportName: values.module as string | undefined, format };
}

function usageError(problem: string): Error {
  return new Error(`${problem} See \`npx --no-install nest-hooks --help\`.`);
}
