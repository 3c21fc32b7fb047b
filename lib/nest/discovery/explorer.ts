import type { DiscoveryService } from '@nestjs/core';
import type { HooksError } from '../../support/errors.js';
import type { Declared } from '../../registry/registry.js';
import { MultiMap } from '../../support/multi-map.js';
import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule } from './container.js';
import { oncePerEnhancer, scanEnhancers, scanMiddleware } from './enhancers.js';
import { packageCopyWarnings } from './package-copies.js';
import { scanProvider, type Finding } from './scan-provider.js';
import type { Warn } from './stand-in.js';
import { unmanagedEnhancerWarnings } from './unmanaged-enhancers.js';

export interface Discovered extends Declared {
  readonly problems: readonly HooksError[];
  readonly warnings: readonly string[];
}

/** Turns what modules hold into plain records. Each module is scanned once. */
export class Explorer {
  private readonly findings = new WeakMap<NestModule, Finding[]>();
  private middleware: Finding[] | undefined;

  constructor(
    private readonly discovery: DiscoveryService,
    private readonly warn: Warn,
  ) {}

  explore(modules: readonly NestModule[]): Discovered {
    const findings = oncePerEnhancer(withoutAliases(this.scanAll(modules)));
    return {
      actions: findings.flatMap(({ actions }) => actions),
      interceptors: findings.flatMap(({ interceptors }) => interceptors),
      problems: findings.flatMap(({ problems }) => problems),
      warnings: [
        ...findings.flatMap(({ warnings }) => warnings),
        ...listedTwiceWarnings(findings),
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

  private scanAll(modules: readonly NestModule[]): Finding[] {
    return [...modules.flatMap((module) => this.scan(module)), ...(this.middleware ?? [])];
  }

  private scan(module: NestModule): Finding[] {
    let findings = this.findings.get(module);
    if (!findings) {
      findings = [
        ...this.discovery.getProviders({}, [module]),
        ...this.discovery.getControllers({}, [module]),
      ].flatMap((wrapper) => scanProvider(module, wrapper, this.warn) ?? []);
      findings.push(...scanEnhancers(module, this.warn));
      this.findings.set(module, findings);
    }
    return findings;
  }
}

/** A value or a factory can pass on an instance, too. The provider that built it keeps its place. */
function withoutAliases(findings: readonly Finding[]): Finding[] {
  const builders = findings.filter(({ wrapper }) => isClassProvider(wrapper));
  const ownersByInstance = new MultiMap<object, Function>();
  const kept = new Set<Finding>();
  for (const finding of [...builders, ...findings]) {
    const { instance, owner } = finding;
    if (instance && ownersByInstance.get(instance).has(owner)) continue;
    if (instance) ownersByInstance.add(instance, owner);
    kept.add(finding);
  }
  return findings.filter((finding) => kept.has(finding));
}

/** One dynamic module that is registered twice is on purpose. Two modules are nearly always a slip. */
function listedTwiceWarnings(findings: readonly Finding[]): string[] {
  const listers = new MultiMap<Function, Function>();
  for (const { owner, wrapper, module } of findings) {
    if (wrapper.token === owner) listers.add(owner, module.metatype);
  }
  return [...listers.entries()]
    .filter(([, modules]) => modules.size > 1)
    .map(
      ([owner, modules]) =>
        `${quoted(functionName(owner))} is listed by ` +
        `${[...modules].map((module) => quoted(functionName(module))).join(' and ')}, so it runs ` +
        'once for each. List it in one module, and export it from there.',
    );
}
