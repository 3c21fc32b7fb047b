import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule, type Wrapper } from './container.js';
import { findDeclarations, scanProvider, type Finding } from './scan-provider.js';
import type { Warn } from './stand-in.js';

/** The guards, pipes, filters and Nest interceptors that are not among a module's providers. */
export function scanEnhancers(module: NestModule, warn: Warn): Finding[] {
  return [...module.injectables.values()].flatMap((wrapper) => {
    const finding = scanProvider(module, wrapper, warn);
    return finding ? asEnhancer(finding) : [];
  });
}

/** The classes given to `consumer.apply`. Nest builds them as an HTTP app is initialised. */
export function scanMiddleware(module: NestModule, warn: Warn): Finding[] {
  return [...module.middlewares.values()].flatMap((wrapper) => {
    const declared = findDeclarations(wrapper);
    if (!declared) return [];
    const owner = withoutExcludeWrapper(declared.owner);
    const finding = scanProvider(module, wrapper, warn, { ...declared, owner });
    if (!finding) return [];
    const enhancer = asEnhancer(finding);
    if (finding.instance) return enhancer;

    // No `ModuleRef` can resolve middleware.
    const warning =
      `The actions of ${quoted(functionName(owner))} do not run, since it is request-scoped or ` +
      "transient middleware. List it in a module's `providers` too.";
    const warnings = finding.actions.length > 0 ? [warning] : [];
    return { ...enhancer, actions: [], warnings: [...enhancer.warnings, ...warnings] };
  });
}

/**
 * Nest builds an enhancer anew for each module that uses it, but its actions are to run once. A
 * provider of the class goes first, then an `APP_GUARD` or the like, then the first other use.
 */
export function oncePerEnhancer(findings: readonly Finding[]): Finding[] {
  const taken = new Set<unknown>();
  const take = ({ owner, wrapper }: Finding): unknown => taken.add(owner).add(wrapper.token);
  const globals: Finding[] = [];
  const others: Finding[] = [];
  for (const finding of findings) {
    if (finding.isEnhancer) others.push(finding);
    else if (isGlobalEnhancer(finding.wrapper)) globals.push(finding);
    else take(finding);
  }

  // Scoped middleware has no actions to offer, so any other use of its class is preferred.
  const byUse = others.toSorted((a, b) => b.actions.length - a.actions.length);
  const copies = new Set<Finding>();
  for (const finding of [...globals, ...byUse]) {
    if (taken.has(finding.owner)) copies.add(finding);
    else take(finding);
  }
  return findings.filter((finding) => !copies.has(finding));
}

function isGlobalEnhancer(wrapper: Wrapper): boolean {
  return wrapper.subtype !== undefined && isClassProvider(wrapper);
}

/** A fault only warns: a test may well have swapped the guard for a stub without its actions. */
function asEnhancer(finding: Finding): Finding {
  const { instance, actions, problems, warnings } = finding;
  return {
    ...finding,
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
