import type { DiscoveryService } from '@nestjs/core';
import type { HooksError } from '../../support/errors.js';
import type { Declared } from '../../registry/registry.js';
import { MultiMap } from '../../support/multi-map.js';
import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule } from './container.js';
import { oncePerEnhancer, scanEnhancers, scanMiddleware } from './enhancers.js';
import { packageCopyWarnings } from './package-copies.js';
import { scanProvider, type ScanResult } from './scan-provider.js';
import type { Warn } from './proxy-provider.js';
import { unmanagedEnhancerWarnings } from './unmanaged-enhancers.js';

export interface Discovered extends Declared {
  readonly problems: readonly HooksError[];
  readonly warnings: readonly string[];
}

/** Turns what modules hold into plain records. Each module is scanned once. */
export class Explorer {
  private readonly resultsByModule = new WeakMap<NestModule, ScanResult[]>();
  private middleware: ScanResult[] | undefined;

  constructor(
    private readonly discovery: DiscoveryService,
    private readonly warn: Warn,
  ) {}

  explore(modules: readonly NestModule[]): Discovered {
    const results = oncePerEnhancer(withoutAliases(this.scanAll(modules)));
    return {
      actions: results.flatMap(({ actions }) => actions),
      interceptors: results.flatMap(({ interceptors }) => interceptors),
      problems: results.flatMap(({ problems }) => problems),
      warnings: [
        ...results.flatMap(({ warnings }) => warnings),
        ...listedTwiceWarnings(results),
        ...packageCopyWarnings(modules),
      ],
    };
  }

  /**
   * Takes in what exists only once the app is being initialised: its middleware, and the enhancers
   * of `app.useGlobalGuards` and the like. Says whether `explore` now has more to give.
   */
  exploreAtInit(modules: readonly NestModule[]): boolean {
    if (this.middleware) return false;
    this.middleware = modules.flatMap((module) => scanMiddleware(module, this.warn));
    const found = new Set(this.scanAll(modules).map(({ owner }) => owner));
    for (const warning of unmanagedEnhancerWarnings(modules, found)) this.warn(warning);
    return this.middleware.length > 0;
  }

  private scanAll(modules: readonly NestModule[]): ScanResult[] {
    return [...modules.flatMap((module) => this.scan(module)), ...(this.middleware ?? [])];
  }

  private scan(module: NestModule): ScanResult[] {
    let results = this.resultsByModule.get(module);
    if (!results) {
      results = [
        ...this.discovery.getProviders({}, [module]),
        ...this.discovery.getControllers({}, [module]),
      ].flatMap((wrapper) => scanProvider(module, wrapper, this.warn) ?? []);
      results.push(...scanEnhancers(module, this.warn));
      this.resultsByModule.set(module, results);
    }
    return results;
  }
}

/** A value or a factory can pass on an instance, too. The provider that built it keeps its place. */
function withoutAliases(results: readonly ScanResult[]): ScanResult[] {
  const classProviders = results.filter(({ wrapper }) => isClassProvider(wrapper));
  const ownersByInstance = new MultiMap<object, Function>();
  const kept = new Set<ScanResult>();
  for (const result of [...classProviders, ...results]) {
    const { instance, owner } = result;
    if (instance) {
      if (ownersByInstance.get(instance).has(owner)) continue;
      ownersByInstance.add(instance, owner);
    }
    kept.add(result);
  }
  return results.filter((result) => kept.has(result));
}

/** Two modules that list one class are nearly always a mistake. A dynamic module used twice is not. */
function listedTwiceWarnings(results: readonly ScanResult[]): string[] {
  const modulesByClass = new MultiMap<Function, Function>();
  for (const { owner, wrapper, module } of results) {
    if (wrapper.token === owner) modulesByClass.add(owner, module.metatype);
  }
  return [...modulesByClass.entries()]
    .filter(([, modules]) => modules.size > 1)
    .map(
      ([owner, modules]) =>
        `${quoted(functionName(owner))} is listed by ` +
        `${[...modules].map((module) => quoted(functionName(module))).join(' and ')}, so it runs ` +
        'once for each. List it in one module, and export it from there.',
    );
}
