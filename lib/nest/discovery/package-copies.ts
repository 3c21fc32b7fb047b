import { MultiMap } from '../../support/multi-map.js';
import { functionName, quoted } from '../../support/text.js';
import type { NestModule } from './container.js';

/** The last warning that any copy has given in an app, so that the others do not repeat it. */
const LAST_WARNING = Symbol.for('nest-hooks:copies-warning');

/** Warns if the app has the `HooksModule` of more than one copy of this package. */
export function packageCopyWarnings(modules: readonly NestModule[]): string[] {
  const coreModules = modules.filter(isCoreModule);
  const copies = new Set(coreModules.map(({ metatype }) => metatype));
  if (copies.size < 2) return [];

  const importers = importersByCopy(modules, copies);
  const list = [...copies].map(
    (copy, index) => `copy ${index + 1} from ${[...importers.get(copy)].map(quoted).join(', ')}`,
  );
  const warning =
    `This app has ${copies.size} copies of nest-hooks, each with its own \`HooksModule\`: ` +
    `${list.join('; ')}. The runs of one copy ignore the options, units of work and outbox of ` +
    'another, so a job can run for a save that was rolled back. Keep one copy: `npm ls nest-hooks` ' +
    'shows them, and a plugin should have nest-hooks in `peerDependencies` and not bundle it.';

  if (Reflect.getOwnMetadata(LAST_WARNING, coreModules[0]) === warning) return [];
  Reflect.defineMetadata(LAST_WARNING, warning, coreModules[0]);
  return [warning];
}

/** By name, since the other copy has other classes, and may be a release that knows of no copies. */
function isCoreModule({ metatype, providers }: NestModule): boolean {
  return (
    functionName(metatype) === 'HooksCoreModule' &&
    [...providers.keys()].some((token) => functionName(token) === 'HooksService')
  );
}

/** For the core module of each copy, the names of the modules that import its `HooksModule`. */
function importersByCopy(
  modules: readonly NestModule[],
  copies: ReadonlySet<Function>,
): MultiMap<Function, string> {
  const importers = new MultiMap<Function, string>();
  for (const module of modules) {
    for (const { metatype } of writtenImports(module)) {
      const imports: Function[] = Reflect.getMetadata('imports', metatype) ?? [];
      const copy = imports.find((imported) => copies.has(imported));
      if (copy) importers.add(copy, functionName(module.metatype));
    }
  }
  return importers;
}

/** Nest adds every global module to the imports of each module, starting with its own core. */
function writtenImports(module: NestModule): NestModule[] {
  const imports = [...module.imports];
  const firstAdded = imports.findIndex(({ name }) => name === 'InternalCoreModule');
  return imports.filter(({ isGlobal }, index) => !isGlobal || index < firstAdded);
}
