// Nest keeps the scoped instances of a request under a context id, which it stores on the request.
import { ContextIdFactory, ModulesContainer, type ContextId, type ModuleRef } from '@nestjs/core';
import { isClassProvider, needsRequest } from './container.js';
import { hasHandler, type HandlerKind } from './nest-metadata.js';

/** What is read of a request: that of Express or Fastify, a GraphQL context, or a message's. */
interface Request {
  readonly [key: symbol]: ContextId | undefined;
  /** In Fastify's request, Node's own. */
  readonly raw?: Request;
  /** In a GraphQL context, the HTTP request. */
  readonly req?: Request;
  readonly url?: unknown;
  readonly originalUrl?: unknown;
  readonly body?: { readonly query?: unknown };
  /** A method of a message's `@Ctx()`. */
  readonly getArgByIndex?: unknown;
}

const GRAPHQL_URL = /^[^?]*\/graphql\/?(?:\?|$)/;
const GRAPHQL_DOCUMENT = /^\s*(?:[{#]|(?:query|mutation|subscription|fragment)\b)/;

const scopedHandlers = new WeakMap<ModuleRef, Partial<Record<HandlerKind, boolean>>>();
let knownKey: symbol | undefined;

/**
 * Nest gives a request a context only if its handler is request-scoped. For any other, this does
 * what Nest would have, so that later runs and Nest find the same context.
 */
export function joinRequest(request: object, moduleRef: ModuleRef): ContextId {
  const contextId =
    existingContext(request as Request, moduleRef) ?? ContextIdFactory.getByRequest(request);
  const key = contextIdKey();
  if (!Reflect.get(request, key) && Reflect.defineProperty(request, key, { value: contextId })) {
    Object.assign(request, contextId.payload);
  }
  moduleRef.registerRequestByContextId(request, contextId);
  return contextId;
}

/** Says so if the object looks like the request, but Nest keeps the instances under another one. */
export function mistakenRequest(given: object, moduleRef: ModuleRef): string | undefined {
  const request = given as Request;
  if (contextOn(request)) return undefined;
  if (isGraphQlOverHttp(request) && hasScopedHandler(moduleRef, 'graphql')) {
    return (
      'the HTTP request of a GraphQL operation, so it does not share the instances of a ' +
      'request-scoped resolver. Use the GraphQL context, from `@Context()`, as the `request`.'
    );
  }
  if (typeof request.getArgByIndex === 'function' && hasScopedHandler(moduleRef, 'microservice')) {
    return (
      "a message's `@Ctx()`, so it does not share the instances of a request-scoped handler. " +
      'Use what `@Inject(CONTEXT)` gives as the `request`.'
    );
  }
  return undefined;
}

function existingContext(request: Request, moduleRef: ModuleRef): ContextId | undefined {
  const own = contextOn(request);
  if (own) return own;
  // A resolver takes over the context that scoped middleware has put on the HTTP request.
  const inherited = contextOn(request.req);
  return inherited && hasScopedHandler(moduleRef, 'graphql') ? inherited : undefined;
}

function contextOn(request: Request | undefined): ContextId | undefined {
  const key = contextIdKey();
  return request?.[key] ?? request?.raw?.[key];
}

/** Middleware on Fastify sees no body, and the path can be changed, so either sign will do. */
function isGraphQlOverHttp(request: Request): boolean {
  const url = request.originalUrl ?? request.url;
  const document = request.body?.query;
  return (
    (typeof url === 'string' && GRAPHQL_URL.test(url)) ||
    (typeof document === 'string' && GRAPHQL_DOCUMENT.test(document))
  );
}

/** The answer is kept, since the search reads every class of the app. */
function hasScopedHandler(moduleRef: ModuleRef, kind: HandlerKind): boolean {
  const answers = scopedHandlers.get(moduleRef) ?? {};
  scopedHandlers.set(moduleRef, answers);
  answers[kind] ??= [...moduleRef.get(ModulesContainer, { strict: false }).values()]
    .flatMap(({ providers, controllers }) => [...providers.values(), ...controllers.values()])
    .filter((wrapper) => isClassProvider(wrapper) && wrapper.metatype!.prototype)
    .some((wrapper) => hasHandler(wrapper.metatype!, kind) && needsRequest(wrapper));
  return answers[kind];
}

/** Nest does not export the key under which a request holds its context, but it does ask for it. */
function contextIdKey(): symbol {
  if (!knownKey) {
    const get = (_target: object, key: string | symbol): boolean => {
      knownKey = key as symbol;
      // Any true value makes Nest take it for the context, and ask for nothing more.
      return true;
    };
    ContextIdFactory.getByRequest(new Proxy({}, { get }));
  }
  return knownKey!;
}
