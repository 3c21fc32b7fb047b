import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule, type Wrapper } from './container.js';
import { findDeclarations, scanProvider, type ScanResult } from './scan-provider.js';
import type { Warn } from './proxy-provider.js';

/** The guards, pipes, filters and Nest interceptors that are not among a module's providers. */
export function scanEnhancers(module: NestModule, warn: Warn): ScanResult[] {
  return [...module.injectables.values()].flatMap((wrapper) => {
    const result = scanProvider(module, wrapper, warn);
    return result ? asEnhancer(result) : [];
  });
}

/** The classes given to `consumer.apply`. Nest builds them as an HTTP app is initialised. */
export function scanMiddleware(module: NestModule, warn: Warn): ScanResult[] {
  return [...module.middlewares.values()].flatMap((wrapper) => {
    const declared = findDeclarations(wrapper);
    if (!declared) return [];
    const owner = withoutExcludeWrapper(declared.owner);
    const result = scanProvider(module, wrapper, warn, { ...declared, owner });
    if (!result) return [];
    const enhancer = asEnhancer(result);
    if (result.instance) return enhancer;

    // No `ModuleRef` can resolve middleware.
    const warning =
      `The actions of ${quoted(functionName(owner))} do not run, since it is request-scoped or ` +
      "transient middleware. List it in a module's `providers` too.";
    const warnings = result.actions.length > 0 ? [warning] : [];
    return { ...enhancer, actions: [], warnings: [...enhancer.warnings, ...warnings] };
  });
}

/**
 * Nest builds an enhancer anew for each module that uses it, but its actions are to run once. A
 * provider of the class goes first, then an `APP_GUARD` or the like, then the first other use.
 */
export function oncePerEnhancer(results: readonly ScanResult[]): ScanResult[] {
  const taken = new Set<unknown>();
  const take = ({ owner, wrapper }: ScanResult): void => {
    taken.add(owner);
    taken.add(wrapper.token);
  };
  const globals: ScanResult[] = [];
  const others: ScanResult[] = [];
  for (const result of results) {
    if (result.isEnhancer) others.push(result);
    else if (isGlobalEnhancer(result.wrapper)) globals.push(result);
    else take(result);
  }

  // Scoped middleware has no actions to offer, so any other use of its class is preferred.
  const byUse = others.toSorted((a, b) => b.actions.length - a.actions.length);
  const copies = new Set<ScanResult>();
  for (const result of [...globals, ...byUse]) {
    if (taken.has(result.owner)) copies.add(result);
    else take(result);
  }
  return results.filter((result) => !copies.has(result));
}

function isGlobalEnhancer(wrapper: Wrapper): boolean {
  return wrapper.subtype !== undefined && isClassProvider(wrapper);
}

/** A fault only warns: a test may well have swapped the guard for a stub without its actions. */
function asEnhancer(result: ScanResult): ScanResult {
  const { instance, actions, problems, warnings } = result;
  return {
    ...result,
    isEnhancer: true,
    actions: actions.filter(
      ({ method }) => !instance || typeof Reflect.get(instance, method) === 'function',
    ),
    problems: [],
    warnings: [...warnings, ...problems.map(({ message }) => message)],
  };
}

/** For `exclude()`, Nest makes a subclass of the same name. */
function withoutExcludeWrapper(middleware: Function): Function {
  const base: Function = Object.getPrototypeOf(middleware);
  return base.prototype && base.name === middleware.name ? base : middleware;
}
