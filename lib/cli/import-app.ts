import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { errorMessage, quoted } from '../support/text.js';
import type * as Mapper from './draw-map.js';
import type { MapRequest } from './protocol.js';

/** What the file exports, be it CommonJS or ESM. */
export async function importApp(request: MapRequest): Promise<Record<string, unknown>> {
  const { path } = request;
  let namespace: Record<string, unknown>;
  try {
    namespace = await import(pathToFileURL(path).href);
  } catch (error) {
    throw importFailure(request, error);
  }
  // Node only guesses at the names that CommonJS exports, and misses those of some compilers.
  const commonJs = createRequire(path).cache[path];
  if (!commonJs) return namespace;
  const { exports } = commonJs;
  const isNestModule = typeof exports === 'function' || exports?.module;
  return isNestModule ? { default: exports } : { ...exports };
}

export function importFailure({ file }: MapRequest, error: unknown): Error {
  const reason = errorMessage(error).split('\nRequire stack:')[0].trim().replace(/\.$/, '');
  return new Error(
    `${quoted(file)} threw as it was imported: ${reason}. Give the command the environment ` +
      `variables that the app needs to load. ${quoted(`node ${file}`)} shows the stack.`,
  );
}

/**
 * The mapping code of the very copy of this package that the imported app uses, and with it the
 * app's own Nest. The command may have come from another install, or from the other build.
 */
export async function importMapper({ file, path }: MapRequest): Promise<typeof Mapper> {
  const require = createRequire(path);
  let entry: string;
  try {
    entry = require.resolve('nest-hooks');
  } catch {
    throw new Error(
      `\`nest-hooks\` is not installed where ${quoted(file)} is. Name a file of an app that uses it.`,
    );
  }
  const build = require.cache[entry] ? dirname(entry) : join(dirname(entry), '../esm');
  const mapper = join(build, 'cli/draw-map.js');
  if (!existsSync(mapper)) {
    throw new Error(`The \`nest-hooks\` that ${quoted(file)} uses has no \`map\`. Update it.`);
  }
  return import(pathToFileURL(mapper).href);
}
