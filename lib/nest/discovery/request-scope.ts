import { ContextIdFactory, REQUEST, type ContextId, type ModuleRef } from '@nestjs/core';
import type { Action, RunScope } from '../../registry/action.js';
import { quoted } from '../../support/text.js';
import { createModuleRef, dependsOn, type NestModule, type Wrapper } from './container.js';
import { joinRequest, mistakenRequest } from './request-context.js';

const contextIds = new WeakMap<RunScope, { contextId: ContextId; hasRequest: boolean }>();
/** The actions that have been checked for a need of the request, in a run without one. */
const checked = new WeakSet<Action>();
const moduleRefs = new WeakMap<NestModule, { moduleRef: ModuleRef; indexed: Set<Wrapper> }>();

/** Builds a request-scoped or transient provider in its own module, for one run. */
export async function resolveScoped(
  module: NestModule,
  wrapper: Wrapper,
  scope: RunScope,
  action: Action,
): Promise<unknown> {
  const moduleRef = moduleRefFor(module, wrapper);
  if (!contextIds.has(scope)) {
    const request = scope.requestFor(action);
    const mistake = request && mistakenRequest(request, moduleRef);
    if (mistake) scope.warn(`${quoted(action.name)} ran with ${mistake}`);
    const contextId = request ? joinRequest(request, moduleRef) : ContextIdFactory.create();
    contextIds.set(scope, { contextId, hasRequest: request !== undefined });
  }
  let { contextId, hasRequest } = contextIds.get(scope)!;
  if (!hasRequest && !checked.has(action)) {
    checked.add(action);
    if (dependsOn(wrapper, ({ token }) => token === REQUEST)) scope.warn(noRequestWarning(action));
  }
  if (contextId.payload !== undefined && wrapper.isDependencyTreeDurable()) {
    contextId = withPayloadAsRequest(contextId, moduleRef);
  }
  return moduleRef.resolve(wrapper.token, contextId, { strict: true });
}

function noRequestWarning({ name }: Action): string {
  return (
    `${quoted(name)} depends on \`REQUEST\`, but ran without one. Pass \`{ request }\` to the run, ` +
    'or give `HooksModule.forRoot` a `request` function, which also serves nested runs and jobs.'
  );
}

/** Nest 10 replaces a module's providers when a lazy module imports it, which outdates a `ModuleRef`. */
function moduleRefFor(module: NestModule, wrapper: Wrapper): ModuleRef {
  const { providers, injectables, controllers } = module;
  const { token } = wrapper;
  const current = providers.get(token) ?? injectables.get(token) ?? controllers.get(token)!;
  let known = moduleRefs.get(module);
  if (!known?.indexed.has(current)) {
    const indexed = new Set([
      ...providers.values(),
      ...injectables.values(),
      ...controllers.values(),
    ]);
    moduleRefs.set(module, (known = { moduleRef: createModuleRef(module), indexed }));
  }
  return known.moduleRef;
}

/** A durable provider outlives the request, so Nest gives it the strategy's payload as `REQUEST`. */
function withPayloadAsRequest(contextId: ContextId, moduleRef: ModuleRef): ContextId {
  const own: ContextId = {
    ...contextId,
    getParent: (info) => (info.isTreeDurable ? contextId.getParent!(info) : own),
  };
  moduleRef.registerRequestByContextId(contextId.payload, own);
  return own;
}
