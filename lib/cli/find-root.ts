import { types } from 'node:util';
import type { DynamicModule, Type } from '@nestjs/common';
import { quoted } from '../support/text.js';
import type { MapRequest } from './protocol.js';

export interface Root {
  /** The name that it is exported under, or the class's name for a default export. */
  readonly name: string;
  readonly module: Type | DynamicModule;
  /** Set for a bare class with a method such as `register`, through which the app likely boots. */
  readonly staticMethod: string | undefined;
}

const MODULE_KEYS = ['imports', 'providers', 'controllers', 'exports'];

export async function findRoot(
  exports: Record<string, unknown>,
  { file, exportName }: MapRequest,
): Promise<Root> {
  const roots = await modulesAmong(exports, exportName);
  const choices = roots.map(({ name }) => quoted(name)).join(', ');
  if (roots.length === 0) {
    throw new Error(
      `${quoted(file)} exports no Nest module. Name the file that exports the root module, such ` +
        'as `dist/app.module.js`, and not the one that starts the app.',
    );
  }
  if (exportName !== undefined) {
    const named = roots.find(({ name }) => name === exportName);
    if (named) return named;
    throw new Error(
      `${quoted(file)} exports no module ${quoted(exportName)}. Give \`--module\` one of ${choices}.`,
    );
  }

  // One module may be exported under several names.
  const byModule = new Map(roots.map((root) => [root.module, root]));
  const distinct = [...byModule.values()];
  const likely =
    distinct.length === 1
      ? distinct
      : distinct.filter(({ module }) => classOf(module).name === 'AppModule');
  if (likely.length === 1) return likely[0];
  throw new Error(
    `${quoted(file)} exports several modules: ${choices}. Name the root with \`--module\`.`,
  );
}

/** How to map what the root's static method adds, worded as the end of a sentence. */
export function dynamicRootCure({ name, staticMethod }: Root): string {
  return `map a file that has ${quoted(`export const root = ${name}.${staticMethod}(…)`)}.`;
}

async function modulesAmong(
  exports: Record<string, unknown>,
  wanted: string | undefined,
): Promise<Root[]> {
  const roots: Root[] = [];
  for (const [key, exported] of Object.entries(exports)) {
    // Another export may be a promise that never settles, so only one that is asked for is awaited.
    const isAsked = [wanted, 'default', 'root'].includes(key);
    const module: unknown = isAsked && types.isPromise(exported) ? await exported : exported;
    if (isDynamicModule(module)) {
      roots.push({ name: key, module, staticMethod: undefined });
    } else if (isModuleClass(module)) {
      const name = key === 'default' && wanted !== key ? module.name : key;
      roots.push({ name, module, staticMethod: staticMethodOf(module) });
    }
  }
  return roots;
}

function classOf(module: Type | DynamicModule): Type {
  return typeof module === 'function' ? module : module.module;
}

function isDynamicModule(value: unknown): value is DynamicModule {
  return typeof value === 'object' && typeof (value as DynamicModule | null)?.module === 'function';
}

/** `@Module({})` leaves no metadata, so the name has to do for that. */
function isModuleClass(value: unknown): value is Type {
  if (typeof value !== 'function') return false;
  return (
    MODULE_KEYS.some((key) => Reflect.hasMetadata(key, value)) ||
    /^[A-Z]\w*Module$/.test(value.name)
  );
}

/** Inherited ones count: `ConfigurableModuleBuilder` puts them on a base class. */
function staticMethodOf(module: Function): string | undefined {
  for (let type = module; type.prototype; type = Object.getPrototypeOf(type)) {
    const method = Object.getOwnPropertyNames(type).find(
      (name) => typeof Object.getOwnPropertyDescriptor(type, name)!.value === 'function',
    );
    if (method) return method;
  }
  return undefined;
}
