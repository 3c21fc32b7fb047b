import { ContextIdFactory, REQUEST, type ContextId, type ModuleRef } from '@nestjs/core';
import type { Action, RunScope } from '../../registry/action.js';
import { quoted } from '../../support/text.js';
import { createModuleRef, dependsOn, type NestModule, type Wrapper } from './container.js';
import { joinRequest, mistakenRequest } from './request-context.js';

/** Where the scoped actions of one run get their instances. */
interface RunContext {
  readonly contextId: ContextId;
  readonly hasRequest: boolean;
}

const runContexts = new WeakMap<RunScope, RunContext>();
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
  if (!runContexts.has(scope)) runContexts.set(scope, createRunContext(scope, action, moduleRef));
  const { contextId, hasRequest } = runContexts.get(scope)!;
  if (!hasRequest && !checked.has(action)) {
    checked.add(action);
    if (dependsOn(wrapper, ({ token }) => token === REQUEST)) scope.warn(noRequestWarning(action));
  }
  const needsPayload = contextId.payload !== undefined && wrapper.isDependencyTreeDurable();
  const ownContextId = needsPayload ? withPayloadAsRequest(contextId, moduleRef) : contextId;
  return moduleRef.resolve(wrapper.token, ownContextId, { strict: true });
}

function createRunContext(scope: RunScope, action: Action, moduleRef: ModuleRef): RunContext {
  const request = scope.requestFor(action);
  if (!request) return { contextId: ContextIdFactory.create(), hasRequest: false };
  const mistake = mistakenRequest(request, moduleRef);
  if (mistake) scope.warn(`${quoted(action.name)} ran with ${mistake}`);
  return { contextId: joinRequest(request, moduleRef), hasRequest: true };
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
    known = { moduleRef: createModuleRef(module), indexed };
    moduleRefs.set(module, known);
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
