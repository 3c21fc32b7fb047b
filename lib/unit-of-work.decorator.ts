import { types } from 'node:util';
import { Inject, Optional } from '@nestjs/common';
import { decoratedName } from './decorators/decorated-name.js';
import type { UnitOfWorkOptions } from './effects/unit-of-work.js';
import { HooksService } from './hooks.service.js';
import { aBoolean, checkOptions, invalidOption } from './support/check-options.js';
import { HooksError } from './support/errors.js';

/** The property into which Nest injects the service of the app that builds the instance. */
const SERVICE = Symbol('HooksService');

interface Host {
  readonly [SERVICE]?: HooksService;
}

/**
 * Runs a method of a provider or a controller in `HooksService.unitOfWork`, so it always gives a
 * promise. Put it above the decorator that opens the transaction.
 */
export function UnitOfWork(options?: UnitOfWorkOptions): MethodDecorator;
export function UnitOfWork(options: unknown = {}, keyIfNotCalled?: unknown): MethodDecorator {
  if (keyIfNotCalled !== undefined || typeof options === 'function') {
    throw invalidOption('`@UnitOfWork`', 'write it with brackets, as `@UnitOfWork()`.');
  }
  return (target: object, key?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const owner = `\`@UnitOfWork\` on ${decoratedName(target, key)}`;
    checkOptions<UnitOfWorkOptions>(owner, options, { independent: aBoolean });
    if (typeof target === 'function' || typeof descriptor?.value !== 'function') {
      throw invalidOption(owner, 'it works only on a method that is not static. Move it to one.');
    }
    if (types.isGeneratorFunction(descriptor.value)) {
      throw invalidOption(
        owner,
        'a generator runs after its call has returned, so outside the unit. Make it an `async` method.',
      );
    }

    injectService(target);
    const method: Function = descriptor.value;
    descriptor.value = inUnitOfWork(method, { ...options }, owner);
    // A decorator below this one may have left a function without a name.
    copyIdentity(method, descriptor.value, typeof key === 'string' ? key : method.name);
  };
}

/** Optional, so that a test can build the class without `HooksModule` and call its other methods. */
function injectService(prototype: object): void {
  if (Reflect.hasMetadata(SERVICE, prototype)) return;
  Reflect.defineMetadata(SERVICE, true, prototype);
  Inject(HooksService)(prototype, SERVICE);
  Optional()(prototype, SERVICE);
}

function inUnitOfWork(method: Function, options: UnitOfWorkOptions, owner: string): Function {
  return async function (this: Host | undefined, ...args: unknown[]): Promise<unknown> {
    const hooks = this?.[SERVICE];
    if (!hooks) throw noService(owner);
    return hooks.unitOfWork(() => method.apply(this, args), options);
  };
}

/** Nest keeps routes, guards and the like as metadata on the function itself. */
function copyIdentity(method: Function, wrapper: Function, name: string): void {
  Object.defineProperties(wrapper, { name: { value: name }, length: { value: method.length } });
  for (const key of Reflect.getMetadataKeys(method)) {
    Reflect.defineMetadata(key, Reflect.getMetadata(key, method), wrapper);
  }
}

function noService(owner: string): HooksError {
  return new HooksError(
    'HOOKS_NOT_READY',
    `${owner}: this instance has no \`HooksService\`, so the method did not run. Import ` +
      '`HooksModule` in the app, let Nest build the class (not `new`, `useValue` or `useFactory`), ' +
      'and call the method on the instance after its constructor has ended. Or call ' +
      '`hooks.unitOfWork()` yourself.',
  );
}
