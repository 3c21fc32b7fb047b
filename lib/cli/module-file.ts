import { existsSync, realpathSync, statSync } from 'node:fs';
import { quoted } from '../support/text.js';

const CURE = 'Build the app, and name its compiled root module, such as `dist/app.module.js`.';

/** The real path of the file, which is what Node resolves the file's own imports from. */
export function findModuleFile(file: string): string {
  if (/\.([cm]?ts|tsx)$/.test(file)) throw new Error(`${quoted(file)} is TypeScript. ${CURE}`);
  if (!existsSync(file)) throw new Error(`There is no file ${quoted(file)}. ${CURE}`);
  if (statSync(file).isDirectory()) throw new Error(`${quoted(file)} is a folder. ${CURE}`);
  return realpathSync(file);
}
