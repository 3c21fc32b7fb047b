import { readDeclarations, type Declarations } from '../../decorators/declarations.js';
import { HooksError } from '../../support/errors.js';
import { missingMethod, type Action, type ActionSource } from '../../registry/action.js';
import type { IHookInterceptor, Interceptor } from '../../registry/interceptor.js';
import { quoted, functionName } from '../../support/text.js';
import { isClassProvider, type NestModule, type Wrapper } from './container.js';
import { ignoredEnhancerWarnings } from './ignored-enhancers.js';
import { resolveScoped } from './request-scope.js';
import { forwardTo, isProxyProvider, type Warn } from './proxy-provider.js';

/** What one provider, controller or enhancer brings. */
export interface ScanResult {
  readonly module: NestModule;
  readonly wrapper: Wrapper;
  /** The class whose declarations apply. */
  readonly owner: Function;
  /** Absent unless the provider is a singleton. */
  readonly instance: object | undefined;
  /** Whether Nest built it for `@UseGuards`, `consumer.apply` or the like, and not as a provider. */
  readonly isEnhancer: boolean;
  readonly actions: Action[];
  readonly interceptors: Interceptor[];
  readonly problems: HooksError[];
  readonly warnings: readonly string[];
}

interface DeclaringClass {
  readonly owner: Function;
  readonly declarations: Declarations;
}

export const INTERCEPTOR_METHODS = ['interceptRun', 'interceptAction'];

export function scanProvider(
  module: NestModule,
  wrapper: Wrapper,
  warn: Warn,
  declared: DeclaringClass | undefined = findDeclarations(wrapper),
): ScanResult | undefined {
  const source = declared && sourceOf(module, wrapper);
  if (!declared || !source) return undefined;

  const { owner, declarations } = declared;
  const className = functionName(owner);
  const instance = source.scope === 'singleton' ? source.instance : undefined;
  const methods = declarations.actions.map(({ method }) => method);
  const result: ScanResult = {
    module,
    wrapper,
    owner,
    instance,
    isEnhancer: false,
    actions: [],
    interceptors: [],
    problems: [],
    warnings: ignoredEnhancerWarnings(
      owner,
      declarations.intercepts ? [...methods, ...INTERCEPTOR_METHODS] : methods,
    ),
  };
  const proxy = isProxyProvider(wrapper, [...methods, ...INTERCEPTOR_METHODS])
    ? instance
    : undefined;

  const classes = typeof wrapper.token === 'function' ? [owner, wrapper.token] : [owner];
  for (const { method, onClass, hooks, options } of declarations.actions) {
    const name = options.name ?? (onClass ? className : `${className}.${String(method)}`);
    const refs = [name, ...classes];
    const action: Action = {
      name,
      module: module.name,
      refs,
      hooks,
      options,
      source: proxy
        ? { scope: 'singleton', instance: forwardTo(proxy, method, name, warn) }
        : source,
      method,
      onceState: undefined,
    };
    if (instance && !proxy && typeof Reflect.get(instance, method) !== 'function') {
      // A partial mock of a service leaves out the methods that its test has no use for.
      if (!onClass) continue;
      result.problems.push(missingMethod(action));
    }
    result.actions.push(action);
  }

  if (declarations.intercepts) {
    const problem = interceptorProblem(className, source, Boolean(proxy));
    if (problem) {
      result.problems.push(new HooksError('HOOKS_INVALID_INTERCEPTOR', problem));
    } else {
      const hooks = declarations.intercepts;
      result.interceptors.push({ name: className, hooks, instance: instance! });
    }
  }
  return result;
}

/** Looks at the instance, then its class, then its token. A mock has only the last, as has a scoped factory. */
export function findDeclarations(wrapper: Wrapper): DeclaringClass | undefined {
  if (wrapper.isAlias) return undefined;
  const { instance, metatype, token } = wrapper;
  const candidates = [
    () =>
      instance === undefined || instance === null ? undefined : Object.getPrototypeOf(instance),
    () => (isClassProvider(wrapper) ? metatype?.prototype : undefined),
    () => (typeof token === 'function' ? token.prototype : undefined),
  ];
  let tried: unknown;
  for (const candidate of candidates) {
    try {
      const prototype: object | null | undefined = candidate();
      if (!prototype || prototype === tried) continue;
      tried = prototype;
      const declarations = readDeclarations(prototype);
      if (declarations) return { owner: prototype.constructor, declarations };
    } catch {
      // A proxy may refuse even to name its prototype.
    }
  }
  return undefined;
}

function sourceOf(module: NestModule, wrapper: Wrapper): ActionSource | undefined {
  const isStatic = wrapper.isDependencyTreeStatic();
  if (!isStatic || wrapper.isTransient) {
    return {
      scope: isStatic ? 'transient' : 'request',
      resolve: (scope, action) => resolveScoped(module, wrapper, scope, action),
    };
  }
  // A factory that gives `null` has switched its provider off.
  const instance: unknown = wrapper.instance;
  return Object(instance) === instance
    ? { scope: 'singleton', instance: instance as object }
    : undefined;
}

function interceptorProblem(
  className: string,
  source: ActionSource,
  isProxy: boolean,
): string | undefined {
  const subject = `${quoted(className)} is marked \`@HookInterceptor\` but`;
  if (source.scope !== 'singleton') {
    return (
      `${subject} is ${source.scope}-scoped, itself or through a dependency. Make it a singleton, ` +
      'and read per-request data from an `AsyncLocalStorage`.'
    );
  }
  if (isProxy) {
    return `${subject} is a proxy provider. Make it an ordinary provider, and inject the proxy.`;
  }
  const instance: IHookInterceptor = source.instance;
  if (typeof instance.interceptRun === 'function') return undefined;
  if (typeof instance.interceptAction === 'function') return undefined;
  return `${subject} intercepts nothing. Add \`interceptRun(run, next)\` or \`interceptAction(call, next)\`.`;
}
