// What Nest's decorators note on classes and methods. The keys are written out, since most belong to
// packages that an app may not have.
import { lineageOf } from '../../registry/hook-class.js';

/** Where each enhancer decorator keeps its arguments. */
const ENHANCER_KEYS = {
  '@UseGuards': '__guards__',
  '@UseInterceptors': '__interceptors__',
  '@UsePipes': '__pipes__',
  '@UseFilters': '__exceptionFilters__',
};

/** Where `@Body(pipe)` and the like keep theirs. */
const PARAMETERS_KEY = '__routeArguments__';

/** What marks a method as a handler: one that Nest itself calls, through its enhancers. */
const HANDLER_KEYS = {
  http: ['path'],
  graphql: ['graphql:resolver_type', 'graphql:resolve_property', 'graphql:resolve_reference'],
  microservice: ['microservices:pattern'],
  websocket: ['websockets:message_mapping'],
};

export type HandlerKind = keyof typeof HANDLER_KEYS;

/** Whether a method is a handler of this kind, or of any. */
export function isHandler(method: Function, kind?: HandlerKind): boolean {
  const keys = kind ? HANDLER_KEYS[kind] : Object.values(HANDLER_KEYS).flat();
  return keys.some((key) => Reflect.hasMetadata(key, method));
}

/** Whether a class has a handler of this kind, or of any. */
export function hasHandler(host: Function, kind?: HandlerKind): boolean {
  return [...methodsOf(host).values()].some((method) => isHandler(method, kind));
}

/** The names of the enhancer decorators on a class or a method. */
export function enhancerDecoratorsOn(target: Function): string[] {
  return Object.entries(ENHANCER_KEYS)
    .filter(([, key]) => Reflect.getMetadata(key, target)?.length > 0)
    .map(([decorator]) => decorator);
}

/** The methods that a class has or inherits, by name. No getter is called. */
export function methodsOf(host: Function): Map<string | symbol, Function> {
  const members = membersOf(host).filter(({ name }) => name !== 'constructor');
  // The base comes first, so that an override replaces its method.
  return new Map(members.toReversed().map(({ name, member }) => [name, member]));
}

/** The guards, pipes and the like on a class, its bases, their methods and their parameters. */
export function enhancersOn(host: Function): unknown[] {
  const enhancers: unknown[] = [];
  // Each `constructor` brings the metadata of its class.
  for (const { prototype, name, member } of membersOf(host)) {
    if (Reflect.getOwnMetadataKeys(member).length === 0) continue;
    for (const key of Object.values(ENHANCER_KEYS)) {
      enhancers.push(...(Reflect.getOwnMetadata(key, member) ?? []));
    }
    const parameters: Record<string, { pipes?: unknown[] }> | undefined = Reflect.getOwnMetadata(
      PARAMETERS_KEY,
      prototype.constructor,
      name,
    );
    for (const { pipes } of Object.values(parameters ?? {})) enhancers.push(...(pipes ?? []));
  }
  return enhancers;
}

interface Member {
  readonly prototype: object;
  readonly name: string | symbol;
  readonly member: Function;
}

/** The functions on the prototype of a class, and then on those of its bases. */
function membersOf(host: Function): Member[] {
  const members: Member[] = [];
  // The last one is `Object.prototype`.
  for (const prototype of lineageOf(host.prototype).slice(0, -1)) {
    for (const name of Reflect.ownKeys(prototype)) {
      const member: unknown = Object.getOwnPropertyDescriptor(prototype, name)!.value;
      if (typeof member === 'function') members.push({ prototype, name, member });
    }
  }
  return members;
}
